"""Linear programs."""

from nonsmooth_jax.lp.model import LinearProgram
from nonsmooth_jax.lp.result import Interrupted, LPResult

__all__ = ["Interrupted", "LPResult", "LinearProgram"]
