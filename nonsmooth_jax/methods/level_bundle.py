"""The level bundle method."""

from typing import ClassVar

import jax.numpy as jnp
import optax

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.methods.inequalities import Inequalities
from nonsmooth_jax.methods.localization.engine import Turn
from nonsmooth_jax.methods.localization.stabilised import Plan, Stabilised, Stabiliser
from nonsmooth_jax.sets import ConvexSet


class _LevelBundle(Stabilised):
    name: ClassVar[str] = "level_bundle"

    def plan(self, own: Stabiliser, turn: Turn, ratio: Array) -> Plan:
        """Aim lower after a success, and higher after a cut too far away to matter."""
        overshot = (turn.news.error > 2 * own.predicted) | (own.streak % 10 == 0)
        change = jnp.select([ratio > 0.5, (own.streak < 0) & overshot], [2.0, 0.6], 1.0)
        return Plan(factor=0.5, depth=change * own.depth, fraction=0.5)


def level_bundle(
    constraint: ConvexSet | None = None,
    *,
    inequalities: Inequalities | None = None,
    memory: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The level bundle method: project the best point on `{y : model(y) <= f(best) - depth}`.

    The depth adapts to how well the model predicts, and is at most half of the gap once that is
    known. The set need not be bounded. The arguments are those of `bundle`.

    References:
        U. Brännlund, K. C. Kiwiel and P. O. Lindberg, A descent proximal level bundle method for
        convex nondifferentiable optimization, 1995.
    """
    return _LevelBundle(constraint, inequalities, memory).as_transformation()
