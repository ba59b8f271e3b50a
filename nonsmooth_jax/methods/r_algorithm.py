"""Shor's r-algorithm."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import optax

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.checks import require
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array, Scalar
from nonsmooth_jax.methods.arguments import optional_positive
from nonsmooth_jax.methods.inequalities import Inequalities
from nonsmooth_jax.methods.localization.domain import Domain, unit
from nonsmooth_jax.methods.localization.engine import RETREAT, Choice, CutMethod, Turn
from nonsmooth_jax.methods.localization.metric import dilate
from nonsmooth_jax.methods.localization.survey import halfspace, survey
from nonsmooth_jax.sets import ConvexSet


class Dilation(NamedTuple):
    """The state of the r-algorithm.

    Attributes:
        position: The latest point, before projection.
        metric: The matrix `B`, with the step length folded in.
        anchor: The subgradient `g` at the start of the line, which runs along `-B Bᵀ g`.
        strides: Steps taken along that line.
    """

    position: Array
    metric: Array
    anchor: Array
    strides: Array


class _RAlgorithm(CutMethod):
    dilation: Scalar
    name: ClassVar[str] = "r_algorithm"

    def patience(self, size: int) -> int:
        return 100 + 30 * size

    def begin(self, domain: Domain, x: Array) -> tuple[Array, Dilation]:
        length = jnp.where(self.dilation > 1, 0.5 * (1 + tree.norm(x)), jnp.nan)
        metric = length * jnp.eye(len(x), dtype=x.dtype)
        return x + 0 * length, Dilation(x, metric, 0 * x, jnp.zeros((), jnp.int32))

    def retreat(self, own: Dilation, point: Array) -> Dilation:
        return own._replace(position=point, metric=RETREAT**0.5 * own.metric)

    def choose(self, own: Dilation, turn: Turn) -> Choice:
        slope, _ = halfspace(own.position, turn)
        image, before = dot(slope, own.metric), dot(own.anchor, own.metric)
        # An inequality has no natural scale, so its subgradient is given that of the last one.
        foreign = turn.known.feasible & ~turn.news.reading.feasible
        slope *= jnp.where(foreign, tree.norm(own.anchor) / tree.norm(slope), 1)

        descending = (dot(unit(image), unit(before)) > 0) & ~turn.news.fresh
        longer = jnp.select([own.strides >= 8, own.strides >= 2], [2.0, 1.15], 1.0)
        shorter = jnp.where(own.strides == 1, 0.95, 1.0)
        change = jnp.where(turn.news.fresh, 0, slope - own.anchor)
        turned = shorter * dilate(own.metric, change, self.dilation)
        metric = jnp.where(descending, longer * own.metric, turned)
        anchor = jnp.where(descending, own.anchor, slope)
        position = own.position - dot(metric, unit(dot(anchor, metric)))

        moved = Dilation(position, metric, anchor, jnp.where(descending, own.strides + 1, 1))
        stuck = jnp.all(position == own.position)
        return Choice(turn.domain.project(position), moved, survey(turn, metric), stuck)


def r_algorithm(
    constraint: ConvexSet | None = None,
    *,
    inequalities: Inequalities | None = None,
    dilation: Scalar = 3.0,
) -> optax.GradientTransformationExtraArgs:
    """Shor's r-algorithm: subgradient steps in a space that is stretched across each kink.

    It strides along `-B Bᵀ g` until the slope turns upward, then shrinks `B` along the difference
    of the two subgradients. It needs `O(n²)` memory. It has no general proof of convergence, but
    its answer is proved from its cuts like any other.

    Args:
        constraint: A set to stay in.
        inequalities: `inequalities(x) <= 0` must hold.
        dilation: The factor of each stretch, usually between 2 and 4.

    References:
        N. Z. Shor, Minimization Methods for Non-Differentiable Functions, 1985.
    """
    optional_positive("dilation", dilation)
    require(False if dilation is None else dilation > 1, "dilation must be greater than 1")
    return _RAlgorithm(constraint, inequalities, dilation).as_transformation()
