"""Losses: weighted sums over samples of a convex function of the prediction `z`.

The engine works with the residual `θ = -∇F(z)`, which is also the dual variable.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy

from nonsmooth_jax.core.struct import Struct
from nonsmooth_jax.core.types import Array


class Loss(Struct):
    """`F(z) = Σ weights * terms(z)`, which is smooth and never negative."""

    targets: Array
    weights: Array

    # Whether the curvature is the same everywhere, so that a Newton step needs no line search.
    quadratic: ClassVar[bool] = False
    # Whether the quadratic model is exact for a short enough step.
    piecewise_quadratic: ClassVar[bool] = True

    def terms(self, z: Array) -> Array:
        """Each sample's loss, before weighting."""
        raise NotImplementedError

    def residual(self, z: Array) -> Array:
        """`-∇F(z)`."""
        raise NotImplementedError

    def curvature(self, z: Array, damping: Array | float) -> Array:
        """The diagonal of `∇²F(z)`. As `damping` goes to 1 it grows to one that is safe."""
        raise NotImplementedError

    def gap(self, z: Array, dual: Array) -> Array:
        """`F(z) + F*(-dual) + ⟨dual, z⟩`, which is zero only where `dual` is the residual."""
        raise NotImplementedError

    def clip(self, dual: Array) -> Array:
        """The nearest point at which `gap` is finite."""
        return dual

    def best_constant(self) -> Array:
        """A constant prediction with the least loss, or nearly, of shape `(..., 1)`."""
        return self._mean(self.targets)

    def value(self, z: Array) -> Array:
        """`F(z)`."""
        return jnp.sum(self.weights * self.terms(z))

    def unweighted(self, dual: Array) -> Array:
        """`dual / weights`, where a sample of weight zero has a dual of zero."""
        return dual / jnp.where(self.weights > 0, self.weights, 1)

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self.weights * values, -1, keepdims=True) / jnp.sum(self.weights)


class Squared(Loss):
    """`(y - z)² / 2`."""

    quadratic: ClassVar[bool] = True

    def terms(self, z: Array) -> Array:
        return (self.targets - z) ** 2 / 2

    def residual(self, z: Array) -> Array:
        return self.weights * (self.targets - z)

    def curvature(self, z: Array, damping: Array | float) -> Array:
        return self.weights

    def gap(self, z: Array, dual: Array) -> Array:
        return jnp.sum(self.weights * (self.targets - z - self.unweighted(dual)) ** 2) / 2


class Logistic(Loss):
    """`log(1 + exp(-y z))`, for targets of -1 and 1."""

    piecewise_quadratic: ClassVar[bool] = False

    def terms(self, z: Array) -> Array:
        return jax.nn.softplus(-self.targets * z)

    def residual(self, z: Array) -> Array:
        return self.weights * self.targets * jax.nn.sigmoid(-self.targets * z)

    def curvature(self, z: Array, damping: Array | float) -> Array:
        odds = jnp.exp(-jnp.abs(z))
        return self.weights * jnp.maximum(odds / (1 + odds) ** 2, damping / (4 + 2 * jnp.abs(z)))

    def gap(self, z: Array, dual: Array) -> Array:
        q = jnp.clip(self.targets * self.unweighted(dual), 0, 1)
        entropy = xlogy(q, q) + xlog1py(1 - q, -q)
        return jnp.sum(self.weights * (self.terms(z) + q * self.targets * z + entropy))

    def clip(self, dual: Array) -> Array:
        return self.targets * jnp.clip(self.targets * dual, 0, self.weights)

    def best_constant(self) -> Array:
        # With one class alone there is no best constant, and this one is merely good.
        least = jnp.finfo(self.targets.dtype).eps
        positive, negative = (self._mean(self.targets == sign) + least for sign in (1, -1))
        return jnp.log(positive / negative)


class SmoothedKink(Loss):
    """The augmented Lagrangian of the loss `max(lower * r, upper * r)`, where `r = y - z`.

    That is `max q r - ((q - anchor)² - anchor²) / (2 sharpness)` over `lower <= q <= upper`.
    The pinball and hinge losses have finite slopes, and the constraint `z = y` infinite ones.
    """

    lower: Array
    upper: Array
    anchor: Array
    sharpness: Array

    @classmethod
    def between(cls, targets: Array, weights: Array, lower: Array, upper: Array) -> Self:
        """The loss with these slopes, before any multipliers are known."""
        return cls(
            targets, weights, lower, upper, jnp.zeros_like(targets), jnp.ones_like(lower, shape=())
        )

    def terms(self, z: Array) -> Array:
        q = self._slope(z)
        return q * (self.targets - z - (q / 2 - self.anchor) / self.sharpness)

    def residual(self, z: Array) -> Array:
        return self.weights * self._slope(z)

    def curvature(self, z: Array, damping: Array | float) -> Array:
        excess = jnp.abs(self._pull(z) - self._slope(z)) / (self.upper - self.lower)
        return self.weights * self.sharpness * jnp.where(excess > 0, damping / (1 + excess), 1)

    def gap(self, z: Array, dual: Array) -> Array:
        q, other = self._slope(z), self.unweighted(dual)
        terms = (q - other) * (self._pull(z) - (q + other) / 2)
        return jnp.sum(self.weights * terms) / self.sharpness

    def clip(self, dual: Array) -> Array:
        return jnp.where(
            self.weights > 0,
            jnp.clip(dual, self.weights * self.lower, self.weights * self.upper),
            0,
        )

    def kinked_terms(self, z: Array) -> Array:
        """Each sample's loss before smoothing, for finite slopes."""
        r = self.targets - z
        return jnp.where(r > 0, self.upper, self.lower) * r

    def _pull(self, z: Array) -> Array:
        return self.anchor + self.sharpness * (self.targets - z)

    def _slope(self, z: Array) -> Array:
        return jnp.clip(self._pull(z), self.lower, self.upper)
