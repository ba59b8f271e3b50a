"""The method that `minimize` uses when it is given none."""

from collections.abc import Callable

import optax

from nonsmooth_jax.core.types import PyTree
from nonsmooth_jax.methods import subgradient_method
from nonsmooth_jax.sets import ConvexSet
from nonsmooth_jax.steps import polyak_estimated


def default_method(
    x0: PyTree, constraint: ConvexSet | None, inequalities: Callable[[PyTree], PyTree] | None
) -> optax.GradientTransformationExtraArgs:
    """Choose a method for a problem of this size."""
    if inequalities is not None:
        raise ValueError("the default method takes no inequalities")
    return subgradient_method(polyak_estimated(), constraint)
