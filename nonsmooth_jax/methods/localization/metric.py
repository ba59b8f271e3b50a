"""The metric that the bundle methods learn: steps are `d = B z`, and cost `‖z‖²/2`."""

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.methods.localization.domain import dot, unit

H = {
    "amax": 2.0,
    "c": 1.0,
    "g0": 2.0,
    "g1": 1.0,
    "bad": 10.0,
    "keep": 3.0,
    "first": 0.3,
    "range": 1e4,
    "K": 3.0,
    "miss": 3.0,
    "down": 0.7,
    "beta": 0.05,
    "n0": 1.0,
    "lo": 0.1,
    "run": 3.0,
}


def dilate(matrix: Array, direction: Array, factor: Array | float) -> Array:
    """Shor's space dilation: shorten steps by `factor` along the gradient-like `direction`."""
    image = dot(direction, matrix)
    # Beyond this the factor would be singular to working precision.
    floor = 256 * jnp.finfo(matrix.dtype).eps * tree.max_abs(matrix) * tree.norm(direction)
    axis = jnp.where(tree.norm(image) > floor, unit(image), 0)
    return matrix - (1 - 1 / factor) * jnp.outer(dot(matrix, axis), axis)
