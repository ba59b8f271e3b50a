"""The proximal bundle method."""

from typing import ClassVar

import jax.numpy as jnp
import optax

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.methods.inequalities import Inequalities
from nonsmooth_jax.methods.localization.engine import Turn
from nonsmooth_jax.methods.localization.stabilised import Plan, Stabilised, Stabiliser
from nonsmooth_jax.sets import ConvexSet

# Steps shrink after so many null steps, if the cut's error is so many predicted decreases.
_NULL_STEPS, _FAR_CUT = 3, 10.0


class _Bundle(Stabilised):
    name: ClassVar[str] = "bundle"

    def plan(self, own: Stabiliser, turn: Turn, ratio: Array) -> Plan:
        """Kiwiel's proximity control, which fits a parabola along the latest step."""
        fitted = jnp.clip(0.5 / jnp.maximum(1 - ratio, 0.01), 0.1, 10)
        longer = jnp.where(ratio > 0.5, jnp.maximum(fitted, 2), 1)
        overshot = turn.news.reading.feasible & (turn.news.error > _FAR_CUT * own.predicted)
        shorter = jnp.where(overshot & (own.streak <= -_NULL_STEPS), fitted, 1)
        return Plan(jnp.sqrt(jnp.where(own.streak > 0, longer, shorter)), depth=0.0, fraction=1.0)


def bundle(
    constraint: ConvexSet | None = None,
    *,
    inequalities: Inequalities | None = None,
    memory: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The proximal bundle method, with a variable metric. It needs no tuning.

    The next point minimises `max_i cut_i(y) + ‖B⁻¹(y - best)‖² / 2` over the constraints. The size
    of `B` adapts to how well the cuts predict, and its shape is learnt by space dilation.

    Args:
        constraint: A set to stay in.
        inequalities: `inequalities(x) <= 0` must hold. Their multipliers become `Result.dual`.
        memory: How many cuts to keep. With at least `n + 4`, `B` is a full matrix. With fewer, `B`
            is diagonal, cuts are aggregated, and memory is linear in `n`. The default is `2 n + 8`
            up to 256 variables, 120 up to 5,000, and 50 beyond.

    Examples:
        >>> import jax.numpy as jnp, nonsmooth_jax as nsj
        >>> fun = lambda x: jnp.max(jnp.abs(x - jnp.array([3.0, -0.5])))
        >>> result = nsj.minimize(fun, jnp.zeros(2), nsj.bundle(nsj.sets.Box(-1, 1)))
        >>> round(float(result.value), 6), bool(result.gap < 1e-6)
        (2.0, True)

    References:
        K. C. Kiwiel, Proximity control in bundle methods for convex nondifferentiable
        minimization, 1990.
    """
    return _Bundle(constraint, inequalities, memory).as_transformation()
