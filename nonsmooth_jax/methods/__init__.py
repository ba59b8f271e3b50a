"""Methods, each an optax transformation that also runs under `minimize`."""

from nonsmooth_jax.methods.admm import admm
from nonsmooth_jax.methods.bisection import bisection
from nonsmooth_jax.methods.bundle import bundle
from nonsmooth_jax.methods.center_of_gravity import center_of_gravity
from nonsmooth_jax.methods.cutting_plane import cutting_plane
from nonsmooth_jax.methods.distance_over_gradients import distance_over_gradients
from nonsmooth_jax.methods.ellipsoid import ellipsoid
from nonsmooth_jax.methods.frank_wolfe import frank_wolfe
from nonsmooth_jax.methods.level_bundle import level_bundle
from nonsmooth_jax.methods.mirror_descent import mirror_descent
from nonsmooth_jax.methods.primal_dual import primal_dual
from nonsmooth_jax.methods.proximal_gradient import proximal_gradient
from nonsmooth_jax.methods.r_algorithm import r_algorithm
from nonsmooth_jax.methods.subgradient import subgradient_method
from nonsmooth_jax.methods.switching_subgradient import switching_subgradient
from nonsmooth_jax.methods.three_operator_splitting import three_operator_splitting
from nonsmooth_jax.methods.training.adagrad import proximal_adagrad
from nonsmooth_jax.methods.training.adam import proximal_adam
from nonsmooth_jax.methods.training.dual_averaging import dual_averaging
from nonsmooth_jax.methods.training.projected import projected
from nonsmooth_jax.methods.training.sgd import proximal_sgd

__all__ = [
    "admm",
    "bisection",
    "bundle",
    "center_of_gravity",
    "cutting_plane",
    "distance_over_gradients",
    "dual_averaging",
    "ellipsoid",
    "frank_wolfe",
    "level_bundle",
    "mirror_descent",
    "primal_dual",
    "projected",
    "proximal_adagrad",
    "proximal_adam",
    "proximal_gradient",
    "proximal_sgd",
    "r_algorithm",
    "subgradient_method",
    "switching_subgradient",
    "three_operator_splitting",
]
