"""Penalties `Σ threshold * ‖block of w‖ + l2 ‖w‖² / 2`, which differ only in their blocks.

Whatever belongs to a block is repeated for each of its features, so that one formula serves single
features, groups of features and the rows of a multi-task model. Below, `c` is the correlation
`Xᵀθ` of the features with the residual: minus the gradient of the loss.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.struct import Struct, static
from nonsmooth_jax.core.types import Array


class Penalty(Struct):
    """The calculus that the engine needs. `l2` is `None` where it is known to be zero."""

    thresholds: Array
    l2: Array | None

    # Whether each block is one coefficient.
    separable: ClassVar[bool] = False

    def block_sum(self, values: Array) -> Array:
        """For each feature, the sum of `values` over its block."""
        raise NotImplementedError

    def block_mean(self, values: Array) -> Array:
        """For each feature, the mean of `values` over its block."""
        return self.block_sum(values) / self.block_sum(jnp.ones_like(values))

    def take(self, indices: Array, mask: Array) -> Self:
        """The penalty on the features `indices[mask]`."""
        return self.replace(thresholds=self.thresholds[indices])

    def feasible(self, w: Array) -> Array:
        """The nearest point of the domain."""
        return w

    def kinked(self) -> Array:
        """Which features have a kink at zero."""
        return self.thresholds > 0

    @property
    def ridge(self) -> Array | float:
        """`l2` as a number."""
        return 0.0 if self.l2 is None else self.l2

    def magnitude(self, w: Array) -> Array:
        """For each feature, the norm of its block. Its derivative at zero is zero."""
        squares = self.block_sum(w**2)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def direction(self, w: Array) -> Array:
        """`w` with each nonzero block scaled to unit norm."""
        return w / _nonzero(self.magnitude(w))

    def value(self, w: Array) -> Array:
        """The penalty at a point of its domain."""
        return jnp.sum(w * (self.thresholds * self.direction(w) + self.ridge / 2 * w))

    def slope(self, w: Array, step: Array) -> Array:
        """The secant `s` with `⟨s, step⟩ = value(w + step) - value(w)`, free of cancellation."""
        lengths = _nonzero(self.magnitude(w + step) + self.magnitude(w))
        return (2 * w + step) / lengths * self.thresholds + self.ridge * (w + step / 2)

    def face(self, w: Array) -> Array:
        """The features in which the penalty is smooth at `w`."""
        return (self.magnitude(w) > 0) | ~self.kinked()

    def gradient(self, w: Array) -> Array:
        """The gradient on the face."""
        return self.thresholds * self.direction(w) + self.ridge * w

    def hessian_times(self, w: Array, v: Array) -> Array:
        """The Hessian on the face, times `v`."""
        bend, across = self._bend(w, v)
        return self.ridge * v + bend * across

    def precondition(self, w: Array, diagonal: Array, v: Array) -> Array:
        """Solve with the Hessian plus a `diagonal` that is constant on each block."""
        bend, across = self._bend(w, v)
        return (v - across) / (diagonal + self.ridge) + across / (diagonal + self.ridge + bend)

    def _bend(self, w: Array, v: Array) -> tuple[Array, Array]:
        """A norm curves only across its argument: by how much, and that part of `v`."""
        length, unit = self.magnitude(w), self.direction(w)
        bend = jnp.where(length > 0, self.thresholds / _nonzero(length), 0)
        return bend, v - unit * self.block_sum(unit * v)

    def pull(self, c: Array) -> Array:
        """How hard `c` pulls each block away from zero, to be compared with its threshold."""
        return self.magnitude(self.feasible(c))

    def violation(self, w: Array, c: Array) -> Array:
        """The distance of `c` from the subdifferential, or minus its depth inside."""
        off_face = self.pull(c) - self.thresholds
        return jnp.where(self.magnitude(w) > 0, self.magnitude(c - self.gradient(w)), off_face)

    def breakpoints(self, w: Array, step: Array) -> Array:
        """The multiple of `step` at which each block passes its kink, or `inf`."""
        inward = -self.block_sum(self.direction(w) * step)
        return jnp.where(self.kinked() & (inward > 0), self.magnitude(w) / inward, jnp.inf)

    def proximal_step(self, origin: Array, move: Array, c: Array, rate: Array) -> Array:
        """A proximal-gradient step from `origin + move`, as a new move from `origin`.

        `rate` is one over the sum of the curvature and `l2`. Moves are kept apart from their
        origin because the last ones are too small to survive the addition.
        """
        move = move + rate * (c - self.ridge * (origin + move))
        ahead, shrinkage = origin + move, rate * self.thresholds
        shrunk = move - shrinkage * self.direction(ahead)
        return jnp.where(self.magnitude(ahead) > shrinkage, shrunk, -origin)


class L1(Penalty):
    """Each coefficient is a block, and may be required to be non-negative."""

    positive: bool = static(default=False)

    separable: ClassVar[bool] = True

    def block_sum(self, values: Array) -> Array:
        return values

    def feasible(self, w: Array) -> Array:
        return jnp.maximum(w, 0) if self.positive else w

    def kinked(self) -> Array:
        return (self.thresholds > 0) | self.positive

    def magnitude(self, w: Array) -> Array:
        return jnp.abs(w)

    def direction(self, w: Array) -> Array:
        return jnp.sign(w)

    def hessian_times(self, w: Array, v: Array) -> Array:
        return self.ridge * v

    def precondition(self, w: Array, diagonal: Array, v: Array) -> Array:
        return v / (diagonal + self.ridge)

    def proximal_step(self, origin: Array, move: Array, c: Array, rate: Array) -> Array:
        if self.l2 is not None:
            c = c - self.l2 * (origin + move)
        if not self.positive:
            origin = jnp.maximum(origin, -(move + rate * (c + self.thresholds)))
        return jnp.maximum(-origin, move + rate * (c - self.thresholds))


class Groups(Penalty):
    """Blocks of features with the same label, which is below `count`."""

    labels: Array
    count: int = static()

    def block_sum(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.labels, self.count + 1)[self.labels]

    def take(self, indices: Array, mask: Array) -> Self:
        labels = jnp.where(mask, self.labels[indices], self.count)
        return super().take(indices, mask).replace(labels=labels)


class SharedFeatures(Penalty):
    """A block is one feature's coefficients in all the tasks."""

    def block_sum(self, values: Array) -> Array:
        return jnp.sum(values, axis=0) if values.ndim == 2 else values


def _nonzero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)
