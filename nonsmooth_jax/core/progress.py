"""A tqdm bar that compiled code can drive."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.types import Array, PyTree


@jax.custom_batching.custom_vmap
def _largest(values: PyTree) -> PyTree:
    """The identity, which under `vmap` is the batch's maximum: a batch gets one bar."""
    return values


@_largest.def_vmap
def _largest_of_batch(_: int, batched: list[PyTree], values: PyTree) -> tuple[PyTree, PyTree]:
    reduced = jax.tree.map(lambda v, has_axis: v.max(0) if has_axis else v, values, batched[0])
    return _largest(reduced), jax.tree.map(lambda _: False, reduced)


class ProgressBar:
    """Belongs to one compiled loop, and opens a new bar each time that loop runs."""

    def __init__(self) -> None:
        self._bar: Any = None

    def show(self, steps: Array, total: Array | int, record: PyTree, *, last: bool = False) -> None:
        """Update the bar from traced code, and close it if this is the `last` update."""
        values = _largest((steps, jnp.asarray(total), record))
        jax.debug.callback(functools.partial(self.update, last=last), *values)

    def update(
        self, steps: Array, total: Array | int, record: PyTree, *, last: bool = False
    ) -> None:
        """The same from Python. In a callback, JAX would print a traceback for Ctrl-C."""
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=int(total), unit="step")
        shown = {name: f"{float(value):.6g}" for name, value in record.items()}
        self._bar.set_postfix(shown, refresh=False)
        self._bar.update(int(steps) - self._bar.n)
        if last:
            self._bar.close()
            self._bar = None
