"""Every method, built from one positive number that may be traced."""

import jax.numpy as jnp
import optax

import nonsmooth_jax as nsj
from nonsmooth_jax.functions import L1
from nonsmooth_jax.sets import Box, L1Ball

_SGD = optax.sgd(0.1)

CASES = {
    "subgradient_method": lambda s: nsj.subgradient_method(0.1 * s, Box(-5.0, 5.0), radius=9.0),
    "proximal_gradient": lambda s: nsj.proximal_gradient(L1(0.1 * s)),
    "three_operator_splitting": lambda s: nsj.three_operator_splitting(L1(0.1 * s), Box(-5.0, 5.0)),
    "primal_dual": lambda s: nsj.primal_dual(None, L1(0.1 * s), _differences),
    "admm": lambda s: nsj.admm(L1(0.1 * s)),
    "frank_wolfe": lambda s: nsj.frank_wolfe(L1Ball(3 * s), pairwise=True),
    "mirror_descent": lambda s: nsj.mirror_descent(0.3 * s),
    "proximal_sgd": lambda s: nsj.proximal_sgd(0.3 * s, L1(0.1), momentum=0.5),
    "proximal_adagrad": lambda s: nsj.proximal_adagrad(0.3 * s, L1(0.1)),
    "proximal_adam": lambda s: nsj.proximal_adam(0.1 * s, L1(0.1)),
    "dual_averaging": lambda s: nsj.dual_averaging(0.3 * s, L1(0.1)),
    "projected": lambda s: nsj.projected(_SGD, Box(-s, s)),
}


def _differences(x):
    return jnp.diff(x["w"])
