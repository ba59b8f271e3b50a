"""Several sums and maxima in one pass."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

# One pass adds in sequence, which for longer arrays is slower and less exact than XLA's tree.
_LONGEST = {4: 2**11, 8: 2**24}


def together(*, sums: Sequence[Any] = (), peaks: Sequence[Any] = ()) -> list[Any]:
    """The sum of each of `sums`, then the maximum of each of `peaks`, or 0 if that is larger.

    The arrays have one shape and one floating type. XLA makes three kernels of each separate
    reduction, and kernels are what a small problem spends its time on, both to compile and to run.
    """
    arrays = [*sums, *peaks]
    dtype = arrays[0].dtype
    if all(isinstance(a, np.ndarray) for a in arrays) or arrays[0].size > _LONGEST[dtype.itemsize]:
        return [a.sum() for a in sums] + [a.max(initial=0) for a in peaks]
    operations = [jax.lax.add] * len(sums) + [jax.lax.max] * len(peaks)

    def combine(left: list[Any], right: list[Any]) -> list[Any]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    zeros = [np.zeros((), dtype)] * len(arrays)
    return jax.lax.reduce(arrays, zeros, combine, tuple(range(arrays[0].ndim)))
