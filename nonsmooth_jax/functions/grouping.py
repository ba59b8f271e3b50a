"""Ways to divide an array into groups: along axes, or by labels."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax import atoms
from nonsmooth_jax.atoms import rules
from nonsmooth_jax.core import checks
from nonsmooth_jax.core.types import Array, PyTree

# XLA fuses arithmetic on a few slices into one pass, but gives each reduction a pass of its own.
_UNROLLED = 4


class Along(NamedTuple):
    """Groups that run along some axes, or along all for None."""

    axes: tuple[int, ...] | None

    def shape_of_norms(self, v: Array) -> jax.ShapeDtypeStruct:
        """The shape of an array with one entry for each group."""
        if self.axes is not None and not all(-v.ndim <= axis < v.ndim for axis in self.axes):
            raise ValueError(f"axis {self.axes} is out of range for a leaf of shape {v.shape}")
        return jax.eval_shape(self.sum, v)

    def _slices(self, v: Array) -> list[Array]:
        short = self.axes and len(self.axes) == 1 and 0 < v.shape[self.axes[0]] <= _UNROLLED
        return list(jnp.moveaxis(v, self.axes, 0)) if self.axes and short else []

    def sum(self, v: Array) -> Array:
        """The sum of each group."""
        slices = self._slices(v)
        return functools.reduce(jnp.add, slices) if slices else jnp.sum(v, self.axes)

    def max(self, v: Array) -> Array:
        """The largest entry of each group, or 0 if that is larger."""
        slices = self._slices(v)
        if slices:
            return jnp.maximum(functools.reduce(jnp.maximum, slices), 0)
        return jnp.max(v, self.axes, initial=0)

    def expand(self, values: Array) -> Array:
        """Give each entry its group's value, up to broadcasting."""
        return (
            values if self.axes is None or not values.ndim else jnp.expand_dims(values, self.axes)
        )

    def norm(self, v: Array) -> Array:
        """The Euclidean norm of each group."""
        return _norm(self, v, self.max(jnp.abs(jax.lax.stop_gradient(v))))

    def atom(self, v: Array) -> Array:
        """`norm`, in the form whose subdifferential the calculus can read."""
        return self.norm(v) if self._slices(v) else atoms.l2_norm(v, self.axes)


class Labelled(NamedTuple):
    """Groups of a vector's entries, given by labels below `size`."""

    labels: Array
    size: int

    def sum(self, v: Array) -> Array:
        """The sum of each group."""
        return jax.ops.segment_sum(v, self.labels, self.size)

    def max(self, v: Array) -> Array:
        """The largest entry of each group, or 0 if that is larger."""
        return jnp.zeros(self.size, v.dtype).at[self.labels].max(v)

    def expand(self, values: Array) -> Array:
        """Give each entry its group's value."""
        return values[self.labels]

    def norm(self, v: Array) -> Array:
        """The Euclidean norm of each group."""
        return _norm(self, v, self.sum(jnp.abs(jax.lax.stop_gradient(v))))

    def atom(self, v: Array) -> Array:
        """`norm`, in the form whose subdifferential the calculus can read."""
        return self.norm(v)


Grouping = Along | Labelled


def _norm(groups: Grouping, v: Array, size: Array) -> Array:
    """In units of each group's `size`, against overflow and underflow; derivative 0 at 0."""
    unit = rules.unit(size, ())
    square = groups.sum(jnp.square(v / groups.expand(unit)))
    return unit * jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def as_labels(groups: PyTree, weight: PyTree) -> tuple[PyTree, int]:
    """Check group labels. Returns them as arrays, with a bound on the number of groups."""

    def convert(labels: object) -> Array:
        try:
            array = np.asarray(labels) if checks.is_concrete(labels) else jnp.asarray(labels)
        except ValueError:
            array = np.asarray(None)
        if not jnp.issubdtype(array.dtype, jnp.integer):
            raise ValueError("groups must hold one integer label for each entry of x")
        with jax.ensure_compile_time_eval():
            return jnp.asarray(array, jnp.int32)

    def is_list(node: object) -> bool:
        return isinstance(node, list) and not any(
            hasattr(item, "__array__") and np.ndim(item) for item in node
        )

    groups = jax.tree.map(convert, groups, is_leaf=is_list)
    leaves = jax.tree.leaves(groups)
    if not isinstance(weight, jax.Array) or weight.ndim > 1:
        raise ValueError("with groups, weight must be a number or a vector with one for each group")
    if not checks.is_concrete(groups):
        return groups, weight.size if weight.ndim else sum(leaf.size for leaf in leaves)
    count = 1 + max(int(np.max(np.asarray(leaf), initial=-1)) for leaf in leaves)
    if weight.ndim and weight.size < count:
        raise ValueError(f"weight has {weight.size} entries, but the labels go up to {count - 1}")
    return groups, weight.size if weight.ndim else count
