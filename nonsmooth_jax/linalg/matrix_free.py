"""Linear maps that are given as functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from nonsmooth_jax.core.checks import require
from nonsmooth_jax.core.struct import static
from nonsmooth_jax.core.tracing import Hoisted
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.linalg.operator import Operator

# A pytree's structure, and the shape and dtype of each leaf, in hashable form.
Layout = tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]


class MatrixFreeOperator(Operator):
    """A linear JAX function, from an array or pytree of any shape to another.

    Args:
        matvec: The function. Arrays that it closes over, traced or not, become leaves of the
            operator. To compile once for changing data, bind them with `jax.tree_util.Partial`.
        like: An input, or a `jax.ShapeDtypeStruct`, or the length of an input vector.
        rmatvec: The adjoint. By default it is derived with `jax.linear_transpose`.

    Examples:
        >>> import jax.numpy as jnp
        >>> differences = MatrixFreeOperator(jnp.diff, 3)
        >>> print(differences.shape, differences.rmatvec(jnp.array([1.0, 3.0])))
        (2, 3) [-1. -2.  3.]
    """

    forward: Any
    backward: Any
    inputs: Layout = static()
    outputs: Layout = static()

    def __init__(self, matvec: Callable, like: PyTree, rmatvec: Callable | None = None) -> None:
        if isinstance(like, int | np.integer):
            like = jax.ShapeDtypeStruct((int(like),), jnp.result_type(float))
        inputs = _layout(like)
        forward, outputs = _with_explicit_data(matvec, inputs)
        backward: Any = None
        if rmatvec is not None:
            backward, returned = _with_explicit_data(rmatvec, outputs)
            require(
                _shapes(returned) == _shapes(inputs),
                f"rmatvec must return {_shapes(inputs)}, but returns {_shapes(returned)}",
            )
        self._set(forward=forward, backward=backward, inputs=inputs, outputs=outputs)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(a.size for a in self.outputs[1]), sum(a.size for a in self.inputs[1])

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(*(leaf.dtype for leaf in self.outputs[1]))

    @property
    def T(self) -> Self:
        return self._derive(Partial(_rmatvec, self), self.forward, self.outputs, self.inputs)

    def matvec(self, x: PyTree) -> PyTree:
        return _conform(self.forward(_conform(x, self.inputs)), self.outputs)

    def rmatvec(self, y: PyTree) -> PyTree:
        y = _conform(y, self.outputs)
        if self.backward is None:
            return jax.linear_transpose(self.matvec, _abstract(self.inputs))(y)[0]
        return _conform(self.backward(y), self.inputs)

    def astype(self, dtype: Any) -> Self:
        inputs, outputs = (
            (structure, tuple(jax.ShapeDtypeStruct(leaf.shape, dtype) for leaf in leaves))
            for structure, leaves in (self.inputs, self.outputs)
        )
        if (inputs, outputs) == (self.inputs, self.outputs):
            return self
        return self._derive(Partial(_matvec, self), Partial(_rmatvec, self), inputs, outputs)

    def scale(self, rows: PyTree, columns: PyTree) -> Self:
        return self.replace(
            forward=Partial(_scaled, rows, Partial(_matvec, self), columns),
            backward=Partial(_scaled, columns, Partial(_rmatvec, self), rows),
        )

    def to_dense(self) -> Array:
        flat, unravel = ravel_pytree(self.input_zeros())
        column = jax.vmap(lambda unit: ravel_pytree(self.matvec(unravel(unit)))[0], out_axes=1)
        return column(jnp.eye(flat.size, dtype=flat.dtype))

    def input_zeros(self) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), _abstract(self.inputs))

    def output_zeros(self) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), _abstract(self.outputs))

    def _derive(self, forward: Any, backward: Any, inputs: Layout, outputs: Layout) -> Self:
        return self.replace(forward=forward, backward=backward, inputs=inputs, outputs=outputs)

    def __repr__(self) -> str:
        return f"MatrixFreeOperator(shape={self.shape})"


def _matvec(operator: Operator, x: PyTree) -> PyTree:
    return operator.matvec(x)


def _rmatvec(operator: Operator, y: PyTree) -> PyTree:
    return operator.rmatvec(y)


def _scaled(after: PyTree, function: Callable, before: PyTree, x: PyTree) -> PyTree:
    return jax.tree.map(jnp.multiply, after, function(jax.tree.map(jnp.multiply, before, x)))


def _layout(example: PyTree) -> Layout:
    leaves, structure = jax.tree.flatten(example)

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jnp.result_type(getattr(leaf, "dtype", leaf))
        require(
            not jnp.issubdtype(dtype, jnp.complexfloating),
            f"a matrix-free operator must be real, but meets dtype {dtype}",
        )
        floating = jnp.issubdtype(dtype, jnp.floating)
        shape = getattr(leaf, "shape", ())
        return jax.ShapeDtypeStruct(shape, dtype if floating else jnp.result_type(float))

    return structure, tuple(map(describe, leaves))


def _abstract(layout: Layout) -> PyTree:
    return layout[0].unflatten(layout[1])


def _shapes(layout: Layout) -> PyTree:
    return layout[0].unflatten([leaf.shape for leaf in layout[1]])


def _conform(x: PyTree, layout: Layout) -> PyTree:
    x = jnp.asarray(x) if jax.tree_util.treedef_is_leaf(layout[0]) else x
    given = jax.tree.map(jnp.shape, x)
    require(given == _shapes(layout), f"the operator needs shape {_shapes(layout)}, not {given}")
    return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), x, _abstract(layout))


def _with_explicit_data(function: Callable, inputs: Layout) -> tuple[Partial, Layout]:
    """The function as a pytree whose leaves are all its data, and the layout of its output."""
    require(callable(function), f"matvec and rmatvec must be functions, not {type(function)}")
    bound = function if isinstance(function, Partial) else Partial(function)
    traced = Hoisted(_call, bound, _abstract(inputs))
    outputs = _layout(traced.outputs.unflatten([out.aval for out in traced.jaxpr.outvars]))
    # Every trace is new to `jit`'s cache, so a function that closes over nothing stays as it is.
    return Partial(_call, traced, bound) if traced.constants else bound, outputs


def _call(function: Callable, *args: PyTree) -> PyTree:
    return function(*args)
