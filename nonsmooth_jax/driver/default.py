"""The method that `minimize` uses when it is given none."""

import optax

from nonsmooth_jax.core.types import PyTree
from nonsmooth_jax.methods.bundle import bundle
from nonsmooth_jax.methods.inequalities import Inequalities
from nonsmooth_jax.sets import ConvexSet

DEFAULT_MAX_STEPS = 10_000


def default_method(
    x0: PyTree, constraint: ConvexSet | None, inequalities: Inequalities | None
) -> optax.GradientTransformationExtraArgs:
    """Choose a method for a problem of this size."""
    return bundle(constraint, inequalities=inequalities)
