"""The proximal bundle method."""

from typing import ClassVar

import jax.numpy as jnp
import optax

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.methods.inequalities import Inequalities, as_inequalities
from nonsmooth_jax.methods.localization.engine import Turn
from nonsmooth_jax.methods.localization.metric import H
from nonsmooth_jax.methods.localization.stabilised import Plan, Stabilised, Stabiliser
from nonsmooth_jax.sets import ConvexSet


class _Bundle(Stabilised):
    name: ClassVar[str] = "bundle"

    def plan(self, own: Stabiliser, turn: Turn, ratio: Array) -> Plan:
        """Kiwiel's proximity control, which fits a parabola along the latest step."""
        fitted = jnp.clip(0.5 / jnp.maximum(1 - ratio, 0.01), H["lo"], 10)
        longer = jnp.where(ratio > 0.5, jnp.maximum(fitted, H["g0"]), H["g1"])
        overshot = turn.news.reading.feasible & (turn.news.error > H["bad"] * own.predicted)
        shorter = jnp.where(overshot & (own.streak <= -H["run"]), fitted, H["n0"])
        return Plan(jnp.sqrt(jnp.where(own.streak > 0, longer, shorter)), depth=0.0, fraction=1.0)


def bundle(
    constraint: ConvexSet | None = None,
    *,
    inequalities: Inequalities | None = None,
    memory: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    return _Bundle(constraint, as_inequalities(inequalities), memory).as_transformation()
