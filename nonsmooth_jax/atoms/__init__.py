"""Nonsmooth functions that are safe under plain `jax.grad`.

At a kink each gives its least-norm subgradient, and never NaN. Such choices need not combine into
a subgradient of a larger expression: `nonsmooth_jax.subgrad` gives one that does.
"""

from nonsmooth_jax.atoms.elementwise import (
    abs,
    epsilon_insensitive,
    hinge,
    huber,
    logistic_loss,
    maximum,
    minimum,
    pinball,
    relu,
)
from nonsmooth_jax.atoms.maxima import max, max_affine, sum_largest
from nonsmooth_jax.atoms.norms import l1_norm, l2_norm, linf_norm, lp_norm
from nonsmooth_jax.atoms.oracle import from_oracle
from nonsmooth_jax.atoms.spectral import max_eigenvalue, nuclear_norm, spectral_norm

__all__ = [
    "abs",
    "epsilon_insensitive",
    "from_oracle",
    "hinge",
    "huber",
    "l1_norm",
    "l2_norm",
    "linf_norm",
    "logistic_loss",
    "lp_norm",
    "max",
    "max_affine",
    "max_eigenvalue",
    "maximum",
    "minimum",
    "nuclear_norm",
    "pinball",
    "relu",
    "spectral_norm",
    "sum_largest",
]
