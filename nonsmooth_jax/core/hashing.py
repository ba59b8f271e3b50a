"""Fixed numbers that look random.

They fuse into their consumer and compile at once. `jax.random` would cost more, on both counts,
than most of the work that they serve.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.types import Array


def scrambled(shape: tuple[int, ...], dtype: Any, seed: Array | int = 0) -> Array:
    """Nonzero numbers that look uniform on (-1, 1), from MurmurHash3's finaliser."""
    offset = jnp.uint32(0x9E3779B9) * (jnp.asarray(seed, jnp.uint32) + 1)
    bits = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + offset
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    signed = jax.lax.bitcast_convert_type((bits ^ (bits >> 16)) | 1, jnp.int32)
    wide = jnp.promote_types(jnp.finfo(dtype).dtype, jnp.float32)
    return (signed.astype(wide) * 2.0**-31).astype(dtype)
