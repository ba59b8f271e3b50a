"""From a chunk of quadratic subsystems to programs in which everything has size 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.decomposition.subsystems import lanes
from nonsmooth_jax.decomposition.subsystems.base import Request, Terms, rounding
from nonsmooth_jax.decomposition.subsystems.program import Program
from nonsmooth_jax.lp.barrier.problem import typical_size

# Rounding may leave `P` indefinite by this many ulps of its diagonal for each variable.
SEMIDEFINITE_SLACK = 8


class Units(NamedTuple):
    """What 1 in a `Program` stands for, and the constant that was taken out of its cost."""

    x: Array
    cost: Array
    ports: Array
    used: Array
    offset: Array

    @property
    def price(self) -> Array:
        """The unit of each port's price."""
        return self.cost / self.ports

    def scale(self, request: Request) -> Request:
        """A request in these units."""
        terms = request.terms
        scaled = Terms(
            terms.price / self.price,
            terms.stiffness * (self.ports / self.price),
            terms.target / self.ports,
            terms.lower / self.ports,
            terms.upper / self.ports,
            terms.penalty / self.price,
            terms.one_sided,
        )
        accuracy = request.accuracy / self.cost
        exact = jnp.minimum(accuracy, rounding(accuracy.dtype) / 16)
        return request._replace(terms=scaled, accuracy=jnp.where(request.exact, exact, accuracy))


def scaled_program(chunk: Any) -> tuple[Program, Units]:
    """Scale a `Quadratic` whose leaves have the subsystem as their last axis."""
    size, width = chunk.q.shape
    dtype, pieces = chunk.q.dtype, len(chunk.g) > 0
    selection = jnp.eye(size, dtype=dtype)[size - len(chunk.nets) :, :, None]
    ports = jnp.concatenate([chunk.usage, jnp.repeat(selection, width, axis=2)])
    (A, row_norms), (E, equation_norms), (H, port_norms) = map(
        _unit_rows, (chunk.A_ub, chunk.A_eq, ports)
    )
    # An empty row that always holds has no interior, so it is switched off.
    row_sides = jnp.where(
        (row_norms == 0) & (chunk.b_ub >= 0), jnp.inf, chunk.b_ub / _or_one(row_norms)
    )
    equation_sides = chunk.b_eq / _or_one(equation_norms)
    offset = jnp.max(chunk.g, axis=0) if pieces else jnp.zeros(width, dtype)
    slope = lanes.peak(_unit_rows(chunk.F)[1])
    P = None if chunk.P is None else (chunk.P + chunk.P.swapaxes(0, 1)) / 2
    diagonal = jnp.zeros_like(chunk.q) if P is None else lanes.diagonal(P)

    hints = [row_sides, equation_sides, chunk.q / diagonal, (chunk.g - offset) / slope]
    hints += [] if chunk.bounds is None else list(chunk.bounds)
    magnitudes = jnp.abs(jnp.concatenate(hints))
    x = jax.vmap(typical_size, 1)(jnp.where(jnp.isfinite(magnitudes), magnitudes, 0))
    cost = _or_one(x * (lanes.peak(chunk.q) + slope + x * lanes.peak(diagonal)))

    q, bounds = chunk.q * (x / cost), jnp.zeros((2, 0, width), dtype)
    P = None if P is None else P * (x * (x / cost))
    rows = jnp.concatenate([A, chunk.F * (x / cost), H])
    if chunk.bounds is not None:
        bounds = jnp.stack([chunk.bounds[1], -chunk.bounds[0]]) / x
    if pieces:
        row = jnp.arange(len(rows))[:, None, None]
        column = jnp.where((row >= len(A)) & (row < len(A) + len(chunk.g)), -1, 0 * rows[:, :1])
        rows = jnp.concatenate([rows, column], axis=1)
        q, E = _extend(q, 0, 1), _extend(E, 1, 0)
        P = None if P is None else _extend(_extend(P, 0, 0), 1, 0)
        bounds = bounds if chunk.bounds is None else _extend(bounds, 1, jnp.inf)
    curvature, convex = (jnp.zeros_like(q), True) if P is None else _curvature(P)
    program = Program(
        P=P,
        q=q,
        rows=rows,
        row_sides=row_sides / x,
        piece_sides=(offset - chunk.g) / cost,
        bounds=jnp.concatenate(list(bounds)),
        equations=E,
        equation_sides=equation_sides / x,
        curvature=curvature,
        reach=jnp.abs(q) + lanes.peak(rows) + lanes.peak(E),
        floor=jnp.minimum(1 / x, 1),
    )
    cost = jnp.where(convex, cost, jnp.nan)
    return program, Units(x, cost, x * _or_one(port_norms), port_norms > 0, offset)


def _curvature(P: Array) -> tuple[Array, Array]:
    """A diagonal below `P`, and whether `P` is semidefinite.

    With a unit diagonal, the least eigenvalue is at least the reciprocal of the inverse's trace.
    """
    diagonal = lanes.diagonal(P)
    unit = jax.lax.rsqrt(_or_one(diagonal))
    shift = SEMIDEFINITE_SLACK * len(P) * jnp.finfo(P.dtype).eps
    correlation = jnp.where(lanes.identity(len(P)), 1 + shift, P * unit[:, None] * unit[None])
    W, reciprocals = lanes.factorize(correlation, len(P))
    trace = lanes.dot(reciprocals, lanes.total(W * W, 1))
    flat_rows_vanish = jnp.all((diagonal > 0) | (lanes.peak(P) == 0), axis=0)
    convex = jnp.all(reciprocals > 0, axis=0) & flat_rows_vanish
    return jnp.maximum(1 / trace - 2 * shift, 0) * diagonal, convex


def _unit_rows(A: Array) -> tuple[Array, Array]:
    peaks = _or_one(lanes.peak(A, 1))
    norms = peaks * jnp.sqrt(lanes.total((A / peaks[:, None]) ** 2, 1))
    return A / _or_one(norms)[:, None], norms


def _extend(array: Array, axis: int, value: float) -> Array:
    widths = [(0, int(index == axis)) for index in range(array.ndim)]
    return jnp.pad(array, widths, constant_values=value)


def _or_one(values: Array) -> Array:
    return jnp.where(values > 0, values, 1)
