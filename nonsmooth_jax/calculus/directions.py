"""Fixed directions that lie on no kink."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.types import Array

PROBES = 16


def generic(shape: tuple[int, ...], dtype: Any, stream: int = 0) -> Array:
    """Pseudo-random numbers in (-1, 1), from MurmurHash3's finaliser.

    This fuses into its consumer and costs a few instructions an entry, where `jax.random` would
    cost more than the gradient that it serves.
    """
    offset = jnp.uint32((0x9E3779B9 * (stream + 1)) % 2**32)
    bits = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + offset
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    signed = jax.lax.bitcast_convert_type((bits ^ (bits >> 16)) | 1, jnp.int32)
    wide = jnp.promote_types(jnp.finfo(dtype).dtype, jnp.float32)
    return (signed.astype(wide) * 2.0**-31).astype(dtype)


def probes(size: int, dtype: Any) -> Array:
    """Rows of signs whose mean squared inner product with any `a` is about `|a|**2`.

    Up to `PROBES` dimensions they are orthogonal, and it is exact. Each comes with its negative.
    """
    if size <= PROBES:
        rows = jax.lax.iota(jnp.uint32, 1 << max(size - 1, 0).bit_length())
        odd = jax.lax.population_count(rows[:, None] & rows[:size]) % 2 == 1
    else:
        odd = generic((PROBES, size), jnp.float32) < 0
    signs = jnp.where(odd, -1, 1).astype(dtype)
    return jnp.concatenate([signs, -signs])
