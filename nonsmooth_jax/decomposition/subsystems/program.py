"""A chunk of quadratic subproblems in solver form, and the bound that any iterate proves.

Arrays have the problem as their last axis, as in `lanes`. The inequalities `G x <= sides` are, in
order: the local rows, the pieces, the upper and lower bounds, and the ports' two soft limits.
"""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.decomposition.subsystems import lanes
from nonsmooth_jax.decomposition.subsystems.base import Terms, rounding


class Program(NamedTuple):
    """Minimise `½ xᵀPx + q·x`, in units where `x`, the cost and the rows have size 1.

    With pieces, the last variable is their maximum.

    Attributes:
        P: The Hessian, or `None`.
        q: The linear cost.
        rows: The local rows, the pieces, and the ports.
        row_sides: The right sides of the local rows.
        piece_sides: Minus the offsets of the pieces.
        bounds: The upper bounds, then minus the lower. Empty if there are none.
        equations: The rows of the equations.
        equation_sides: Their right sides.
        curvature: A diagonal that `P` is known to exceed.
        reach: For each variable, the sum of the magnitudes that multiply it.
        floor: The size of `x` below which errors are judged absolutely.
    """

    P: Array | None
    q: Array
    rows: Array
    row_sides: Array
    piece_sides: Array
    bounds: Array
    equations: Array
    equation_sides: Array
    curvature: Array
    reach: Array
    floor: Array

    @property
    def local(self) -> int:
        """The number of rows before the ports."""
        return len(self.row_sides) + len(self.piece_sides)

    @property
    def hard(self) -> int:
        """The number of inequalities before the soft ones."""
        return self.local + len(self.bounds)

    def levels(self, x: Array) -> tuple[Array, Array]:
        """`G x`, and the ports."""
        products = lanes.matvec(self.rows, x)
        ports = products[self.local :]
        own = [x, -x] if len(self.bounds) else []
        return jnp.concatenate([products[: self.local], *own, ports, -ports]), ports

    def fold(self, values: Array, sign: int) -> tuple[Array, Array, Array]:
        """Split one value for each inequality into those of the local rows, variables and ports.

        The lower limit's value is added to the upper's with this sign.
        """

        def paired(both: Array) -> Array:
            return both[: len(both) // 2] + sign * both[len(both) // 2 :]

        own = paired(values[self.local : self.hard]) if len(self.bounds) else jnp.zeros_like(self.q)
        return values[: self.local], own, paired(values[self.hard :])

    def pull(self, on_rows: Array, on_ports: Array) -> Array:
        """The transpose of `rows`, applied to both kinds of value."""
        return lanes.rmatvec(self.rows, jnp.concatenate([on_rows, on_ports]))

    def sides(self, terms: Terms, weight: Array) -> Array:
        """The right sides. One that is infinite switches its inequality off."""
        pieces = jnp.where(weight > 0, self.piece_sides, jnp.inf)
        return jnp.concatenate([self.row_sides, pieces, self.bounds, terms.upper, -terms.lower])


class Point(NamedTuple):
    """An iterate or a direction.

    `s` holds the slack of each inequality and then the excess of each soft one. `z` holds their
    multipliers; that of an excess is the penalty less the multiplier of its inequality. `v` holds
    the multipliers of the equations.
    """

    x: Array
    s: Array
    z: Array
    v: Array


class Measure(NamedTuple):
    """What an iterate proves, and its residuals for the next step.

    Attributes:
        price: The ports' multiplier.
        bound: A lower bound on `weight f + price · ports` over the local set.
        error: The duality gap of the whole subproblem; `inf` if `x` is infeasible.
        noise: The rounding error of that gap.
        violation: How far the inequalities exceed what the iterate pays for, unless by rounding.
        room: `sides - G x`.
        dual_residual: The gradient of the Lagrangian.
        equation_residual: The right sides of the equations less their left.
    """

    price: Array
    bound: Array
    error: Array
    noise: Array
    violation: Array
    room: Array
    dual_residual: Array
    equation_residual: Array


def measure(program: Program, terms: Terms, weight: Array, point: Point) -> Measure:
    """Turn multipliers of the right signs, optimal or not, into a true bound.

    The Lagrangian without the bounds has slope `r` at `x`, so over the bounds it is at least its
    value at `x` plus `Σ min (r d + curvature d² / 2)`. A variable with neither curvature nor a
    bound downhill needs `r = 0` up to rounding, or else there is no bound.
    """
    x, zero = point.x, rounding(point.x.dtype)
    sides = program.sides(terms, weight)
    present = jnp.isfinite(sides)
    levels, ports = program.levels(x)
    room = jnp.where(present, sides - levels, 0)
    z = point.z[: len(sides)]
    on_rows, on_bounds, on_ports = program.fold(z, -1)
    Px = jnp.zeros_like(x) if program.P is None else lanes.matvec(program.P, x)
    equation_residual = program.equation_sides - lanes.matvec(program.equations, x)

    # Far from its limits a port has exactly the price that was asked, as a bound needs.
    quarter = (terms.upper - terms.lower) / 4
    loose = jnp.abs(ports - (terms.upper + terms.lower) / 2) < quarter
    loose |= jnp.isinf(terms.upper)
    smooth = terms.smooth_price(ports)
    price = smooth + jnp.where(loose, 0, on_ports)
    slope = weight * (Px + program.q) + lanes.rmatvec(program.equations, point.v)
    slope += program.pull(on_rows, price)
    dropped = lanes.rmatvec(program.rows[program.local :], jnp.where(loose, on_ports, 0))

    x_size = lanes.peak(x[: len(x) - bool(len(program.piece_sides))]) + program.floor
    local_size = 1 + lanes.peak(on_rows) + lanes.peak(point.v)
    dual_size = local_size + lanes.peak(price)
    # A huge price excuses only the slopes of the variables that pay it.
    charged = lanes.rmatvec(jnp.abs(program.rows[program.local :]), jnp.abs(price))
    flat = jnp.abs(slope) <= zero * (program.reach * local_size + charged + jnp.abs(Px))
    fall = _greatest_fall(program, weight, x, slope)
    fall = jnp.where(flat, jnp.minimum(fall, jnp.abs(slope) * (jnp.abs(x) + x_size)), fall)
    shortfall = lanes.dot(on_rows, room[: program.local]) + lanes.total(fall)
    shortfall += lanes.dot(point.v, equation_residual)
    costs = weight * x * (Px / 2 + program.q)
    magnitude = lanes.total(jnp.abs(costs)) + lanes.dot(jnp.abs(price), jnp.abs(ports))
    noise = 4 * jnp.finfo(x.dtype).eps * (magnitude + dual_size * x_size)
    bound = lanes.total(costs) + lanes.dot(price, ports) - shortfall - noise

    soft = room[program.hard :]
    kept = jnp.where(jnp.tile(loose, (2, 1)), 0, z[program.hard :])
    paid = lanes.dot(jnp.tile(terms.penalty, (2, 1)), jnp.maximum(-soft, 0)) + lanes.dot(kept, soft)
    rows, pieces, bounds, _ = jnp.split(
        jnp.minimum(room, 0), [len(program.row_sides), program.local, program.hard]
    )
    # A piece above the variable for their maximum only adds to the cost.
    paid += lanes.peak(pieces)
    feasible = jnp.maximum(lanes.peak(rows), lanes.peak(bounds)) <= zero / 4 * x_size
    feasible &= lanes.peak(equation_residual) <= zero / 4 * x_size
    error = jnp.where(feasible, jnp.abs(shortfall) + paid, jnp.inf)
    dual_residual = slope + dropped + on_bounds
    unpaid = jnp.concatenate(
        [room[: program.hard], soft + point.s[len(sides) :] * present[program.hard :]]
    )
    violation = lanes.peak(jnp.minimum(unpaid, 0))
    violation = jnp.where(violation > zero / 16 * x_size, violation, 0)
    return Measure(price, bound, error, noise, violation, room, dual_residual, equation_residual)


def _greatest_fall(program: Program, weight: Array, x: Array, slope: Array) -> Array:
    """For each variable, `-min (slope d + curvature d² / 2)` over the moves `d` in its bounds."""
    curvature, steepness = weight * program.curvature, jnp.abs(slope)
    move = steepness / curvature
    if len(program.bounds):
        upper, lower = program.bounds[: len(x)], -program.bounds[len(x) :]
        move = jnp.minimum(move, jnp.maximum(jnp.where(slope > 0, x - lower, upper - x), 0))
    fall = jnp.where(jnp.isinf(move), jnp.inf, move * (steepness - curvature * move / 2))
    return jnp.where(slope == 0, 0, fall)
