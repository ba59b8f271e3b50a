"""`minimize`, derivatives through its answer, and the Lagrangian dual."""

from nonsmooth_jax.driver.lagrangian import lagrangian_dual
from nonsmooth_jax.driver.minimize import minimize
from nonsmooth_jax.driver.result import LagrangianResult, MinimizeResult

__all__ = ["LagrangianResult", "MinimizeResult", "lagrangian_dual", "minimize"]
