"""`minimize`, and derivatives through its answer."""

from nonsmooth_jax.driver.minimize import minimize

__all__ = ["minimize"]
