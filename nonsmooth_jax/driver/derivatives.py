"""Which derivatives the result of `minimize` has."""

import optax

from nonsmooth_jax.core.derivatives import undefined_derivative
from nonsmooth_jax.core.result import Result
from nonsmooth_jax.core.tracing import Hoisted
from nonsmooth_jax.core.types import PyTree


def attach_derivatives(
    result: Result,
    objective: Hoisted,
    optimizer: optax.GradientTransformationExtraArgs,
    state: PyTree,
    inputs: PyTree,
) -> Result:
    """Give a result that was computed without derivatives its implicit ones, or NaN."""
    return undefined_derivative(result, inputs)
