"""Function objects: value, proximal operator and conjugate, and rules that build new ones."""

from nonsmooth_jax.functions.base import Function
from nonsmooth_jax.functions.groups import L2, GroupL2
from nonsmooth_jax.functions.of_sets import Indicator, as_function
from nonsmooth_jax.functions.piecewise_linear import L1, Zero

__all__ = ["L1", "L2", "Function", "GroupL2", "Indicator", "Zero", "as_function"]
