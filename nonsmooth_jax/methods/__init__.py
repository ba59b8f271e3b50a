"""Methods, each an optax transformation that also runs under `minimize`."""

from nonsmooth_jax.methods.subgradient import subgradient_method

__all__ = [
    "subgradient_method",
]
