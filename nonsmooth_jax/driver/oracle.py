"""The objective as an oracle of values and subgradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree


class Oracle(NamedTuple):
    """A function's value and subgradient.

    Attributes:
        evaluate: Maps a point to both.
        value_fn: The function, with that subgradient as its gradient.
        certain: Whether the subgradient is known to be a true one, if the function is convex.
    """

    evaluate: Callable[[PyTree], tuple[Array, PyTree]]
    value_fn: Callable[[PyTree], Array]
    certain: bool


def scalar_objective(fun: Callable[..., Array], args: tuple) -> Callable[[PyTree], Array]:
    """Bind the arguments, and give the value the precision of the point."""

    def objective(x: PyTree) -> Array:
        value = fun(x, *args)
        if isinstance(value, tuple | list | dict | None) or jnp.shape(value) != ():
            found = jax.tree.map(jnp.shape, value)
            raise ValueError(f"fun must return a scalar, but returned shape {found}")
        if jnp.iscomplexobj(value):
            raise ValueError("fun must return a real number, but returned a complex one")
        return jnp.asarray(value, tree.dtype(x))

    return objective


def make_oracle(objective: Callable[[PyTree], Array], x0: PyTree) -> Oracle:
    """Build the oracle for points like `x0`."""
    return Oracle(jax.value_and_grad(objective), objective, True)
