"""Methods, each an optax transformation that also runs under `minimize`."""

from nonsmooth_jax.methods.admm import admm
from nonsmooth_jax.methods.frank_wolfe import frank_wolfe
from nonsmooth_jax.methods.mirror_descent import mirror_descent
from nonsmooth_jax.methods.primal_dual import primal_dual
from nonsmooth_jax.methods.proximal_gradient import proximal_gradient
from nonsmooth_jax.methods.subgradient import subgradient_method
from nonsmooth_jax.methods.three_operator_splitting import three_operator_splitting
from nonsmooth_jax.methods.training.adagrad import proximal_adagrad
from nonsmooth_jax.methods.training.adam import proximal_adam
from nonsmooth_jax.methods.training.dual_averaging import dual_averaging
from nonsmooth_jax.methods.training.projected import projected
from nonsmooth_jax.methods.training.sgd import proximal_sgd

__all__ = [
    "admm",
    "dual_averaging",
    "frank_wolfe",
    "mirror_descent",
    "primal_dual",
    "projected",
    "proximal_adagrad",
    "proximal_adam",
    "proximal_gradient",
    "proximal_sgd",
    "subgradient_method",
    "three_operator_splitting",
]
