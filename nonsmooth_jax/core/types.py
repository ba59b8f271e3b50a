"""Type aliases."""

from typing import Any, TypeAlias

import jax

Array: TypeAlias = jax.Array
# Anything that `jnp.asarray` takes, nested lists included.
ArrayLike: TypeAlias = Any
PyTree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array
