"""What every solver shares: the result, input checks, pytree arithmetic and the loop."""

from nonsmooth_jax.core.result import ConvergenceWarning, Result, Status

__all__ = ["ConvergenceWarning", "Result", "Status"]
