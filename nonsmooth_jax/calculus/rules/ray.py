"""How ties are found and broken along a ray."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.calculus.jets import Jet, known_part, unknown_where
from nonsmooth_jax.calculus.tracing.program import Node
from nonsmooth_jax.calculus.tracing.trace import ORDER_ROUNDING
from nonsmooth_jax.core.types import Array, Scalar

PROBE_AXIS = "nonsmooth_jax_probe"
# A gap counts as crossing zero only if its linear part outweighs the rest by this much. A sum of
# squares never does: it touches zero, and a tangent that points below zero must be ignored.
_DOMINANCE = 8


class Reach(NamedTuple):
    """How much a gap can change within `tol` of x, and whether mainly by its higher terms."""

    radius: Array
    curved: Array


@dataclasses.dataclass
class Ray:
    """One node's view of a pass.

    Attributes:
        orders: The program's orders.
        side: 1, or -1 to go against the direction.
        tol: The distance within which kinks are active, or None for exact ties only.
        measuring: The pass runs on all probes at once, to find each node's `reach`.
        forgiving: Take a root's negative leading term for rounding.
        alarm: If given, kinks are rounded off. The derivative in this scalar then counts those that
            enter with the wrong sign, which makes the rounding unsound.
        reach: The node's own, once measured.
        fault: Where the node could not be resolved.
    """

    orders: tuple[float, ...]
    side: Scalar = 1.0
    tol: Scalar | None = None
    measuring: bool = False
    forgiving: bool = False
    alarm: Array | None = None
    reach: Reach | None = None
    fault: Array | None = None

    def signed(self, tangent: Array) -> Array:
        """The tangent along the ray itself."""
        return tangent * jnp.asarray(self.side, tangent.dtype)

    def radius(self, gap: Jet, rounding: Scalar | None = None, order: float | None = None) -> Any:
        """How small a gap is a tie. A root gives its `order`, the only one that it may use."""
        if self.measuring:
            self.reach = self._measure(jax.lax.stop_gradient(gap), order)
        if self.reach is None:
            return rounding
        return self.reach.radius if rounding is None else jnp.fmax(self.reach.radius, rounding)

    def _measure(self, gap: Jet, order: float | None) -> Reach:
        def typical(coefficient: Array) -> Array:
            peak = jax.lax.pmax(jnp.abs(coefficient), PROBE_AXIS)
            squares = jnp.square(coefficient / jnp.where(peak > 0, peak, 1))
            return peak * jnp.sqrt(jax.lax.pmean(squares, PROBE_AXIS))

        tol = jnp.asarray(self.tol, gap.value.dtype)
        if order is not None:
            radius = typical(gap.term(self.index(order))) * tol**order
            return Reach(known_part(radius), jnp.array(True))
        straight, bend = known_part(typical(gap.slope)) * tol, jnp.zeros_like(gap.value)
        for power, term in zip(self.orders, gap.terms or (), strict=False):
            bend = jnp.fmax(bend, typical(term) * tol**power)
        curved = _DOMINANCE * bend > straight
        return Reach(jnp.where(curved, bend, straight), curved)

    def snap(self, gap: Jet, rounding: Scalar | None = None, order: float | None = None) -> Jet:
        """The gap as it would be on the kink, wherever one is within reach."""
        radius = self.radius(gap, rounding, order)
        if radius is None:
            return gap
        near = (jnp.abs(gap.value) <= radius) & (radius > 0) & jnp.isfinite(gap.value)
        flat = False if self.reach is None else near & self.reach.curved
        return Jet(jnp.where(near, 0, gap.value), jnp.where(flat, 0, gap.slope), gap.terms)

    def sign(self, gap: Jet) -> Array:
        """The sign just along the ray: that of the first coefficient that is not zero."""
        gap = jax.lax.stop_gradient(gap)
        leading = self.signed(gap.slope)
        for term in gap.terms or ():
            leading = jnp.where(leading == 0, known_part(term), leading)
        return jnp.sign(jnp.where(gap.value == 0, leading, gap.value))

    def index(self, order: float) -> int:
        """The position of the first order that is not below this one."""
        return sum(known < order * (1 - ORDER_ROUNDING) for known in self.orders)

    def leading(self, jet: Jet, order: float) -> Array:
        """The coefficient of `t**order` in `jet - jet.value`; NaN unless nothing comes earlier."""
        if order < 1 - ORDER_ROUNDING:
            return unknown_where(jnp.isnan(jet.slope), jnp.zeros_like(jet.value))
        if order <= 1 + ORDER_ROUNDING:
            return self.signed(jet.slope)
        index = self.index(order)
        if jet.terms is None:
            term = jnp.zeros_like(jet.value)
        elif index == len(self.orders):
            term = jnp.full_like(jet.value, jnp.nan)
        elif self.orders[index] > order * (1 + ORDER_ROUNDING):
            term = unknown_where(jnp.isnan(jet.terms[index]), jnp.zeros_like(jet.value))
        else:
            term = jet.terms[index]
        return unknown_where(jet.slope != 0, term)

    @property
    def softens(self) -> bool:
        """Whether kinks are rounded off."""
        return self.alarm is not None

    def cannot_soften(self, active: Array) -> None:
        """Report ties that have no rounded form."""
        if self.softens:
            self.report(active)

    def report(self, fault: Array) -> None:
        """Spoil the whole pass, if the fault holds anywhere."""
        self.fault = jnp.any(fault) if self.fault is None else self.fault | jnp.any(fault)

    def watch(self, active: Array, dtype: Any) -> Array:
        """Zeros, whose cotangent raises the alarm if it is negative at an active entry."""
        assert self.alarm is not None
        return _watch(self.alarm.astype(dtype), active)


@jax.custom_vjp
def _watch(alarm: Array, active: Array) -> Array:
    return jnp.zeros(active.shape, alarm.dtype)


_watch.defvjp(
    lambda alarm, active: (_watch(alarm, active), active),
    lambda active, weight: (jnp.sum(active & (weight < 0), dtype=weight.dtype), None),
)


def rounding_between(node: Node, first: Array, second: Array) -> Array | None:
    """How far apart rounding may leave equal numbers that come from a spectrum, if they do."""
    if not node.before.spectral_size:
        return None
    size = jax.lax.stop_gradient(jnp.minimum(jnp.abs(first), jnp.abs(second)))
    return 4 * node.before.spectral_size * jnp.finfo(size.dtype).eps * size
