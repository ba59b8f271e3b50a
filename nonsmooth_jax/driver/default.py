"""The method that `minimize` uses when it is given none."""

import optax

from nonsmooth_jax.methods.bundle import bundle
from nonsmooth_jax.methods.inequalities import Inequalities
from nonsmooth_jax.sets import ConvexSet

DEFAULT_MAX_STEPS = 10_000


def default_method(
    constraint: ConvexSet | None, inequalities: Inequalities | None = None
) -> optax.GradientTransformationExtraArgs:
    """The bundle method, which needs the fewest calls, and fits its memory to the dimension."""
    return bundle(constraint, inequalities=inequalities)
