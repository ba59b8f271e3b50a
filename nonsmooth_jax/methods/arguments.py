"""Checks of the arguments that several methods take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.checks import as_real_array, is_concrete, require, require_positive
from nonsmooth_jax.core.types import PyTree, Scalar
from nonsmooth_jax.functions import Function, Zero, as_function
from nonsmooth_jax.linalg import Operator, as_operator
from nonsmooth_jax.sets import ConvexSet
from nonsmooth_jax.sets.box import Intervals


def as_penalty(penalty: Any, name: str = "penalty") -> Function:
    """Accept a function object, a set, or `None` for no penalty."""
    if penalty is None:
        return Zero()
    if not isinstance(penalty, Function | ConvexSet):
        raise ValueError(
            f"{name} must come from nsj.functions or nsj.sets, but is a {type(penalty).__name__}. "
            "Under optax.inject_hyperparams, list it in static_args."
        )
    return as_function(penalty)


def as_constraint(constraint: Any) -> Function:
    """The indicator of a set, or zero for `None`."""
    if not (constraint is None or isinstance(constraint, ConvexSet)):
        kind = type(constraint).__name__
        raise ValueError(f"constraint must be a set from nsj.sets, but is a {kind}")
    return as_penalty(constraint)


def require_bounded(constraint: ConvexSet | None, message: str) -> None:
    """Refuse no set, and a box with a side that is visibly infinite."""
    require(constraint is not None, message)
    if isinstance(constraint, Intervals):
        sides = [getattr(constraint, side) for side in ("lower", "upper")]
        for bound in filter(is_concrete, jax.tree.leaves(sides)):
            require(np.isfinite(bound), message)


def optional_positive(name: str, value: Scalar | None) -> Scalar | None:
    """Accept one positive number, or `None` to have it chosen."""
    if value is not None:
        require(as_real_array(name, value).ndim == 0, f"{name} must be a single number or None")
        require_positive(name, value)
    return value


def into_domain(function: Function, x: PyTree) -> PyTree:
    """`x` if the function is finite there, and otherwise a point nearby where it is."""
    return tree.where(jnp.isfinite(function(x)), x, function.prox(x, 1.0))


def as_linear_map(operator: Any) -> Operator | Partial:
    """Accept a matrix, an operator, or a linear function whose input is not yet known."""
    if isinstance(operator, Partial):
        return operator
    if callable(operator) and not hasattr(operator, "rmatvec"):
        return Partial(operator)
    return as_operator(operator, name="operator")


def bind_linear_map(operator: Operator | Partial, x: PyTree) -> Operator:
    """The operator for points like `x`, in their precision."""
    if isinstance(operator, Partial):
        return as_operator(operator, like=x, name="operator").astype(tree.dtype(x))
    return operator.astype(tree.dtype(x))
