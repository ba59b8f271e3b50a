"""Conversion of the atoms' arguments."""

import jax.numpy as jnp
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from nonsmooth_jax.atoms.rules import Axis
from nonsmooth_jax.core.checks import as_real_array, working_dtype
from nonsmooth_jax.core.types import Array, ArrayLike


def real_arrays(**named: ArrayLike) -> list[Array]:
    """The arguments in one floating dtype, on which Python numbers and lists have no say."""
    dtype = working_dtype(*named.values())
    given = {getattr(value, "dtype", None) for value in named.values()} - {None}
    if given in ({np.dtype(jnp.float16)}, {np.dtype(jnp.bfloat16)}):
        dtype = given.pop()
    return [as_real_array(name, value, dtype) for name, value in named.items()]


def reduced_axes(x: Array, axis: Axis) -> tuple[int, ...]:
    """The axes that a reduction removes, each counted from the front."""
    return tuple(range(x.ndim)) if axis is None else normalize_axis_tuple(axis, x.ndim, "axis")


def restore_axes(result: Array, axes: tuple[int, ...], keepdims: bool) -> Array:
    """Put the reduced axes back with length 1, if asked."""
    return jnp.expand_dims(result, axes) if keepdims else result
