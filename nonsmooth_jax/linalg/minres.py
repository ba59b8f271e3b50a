"""Symmetric linear systems that may be indefinite or singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array

# Up to this size the matrix is formed, which is quicker and copes with worse conditioning.
_DENSE_SIZE = 256


class _Minres(NamedTuple):
    steps: Array
    solution: Array
    residual: Array
    basis: tuple[Array, Array]
    coupling: Array
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]


def solve_symmetric(matvec: Callable[[Array], Array], right_side: Array) -> Array:
    """Solve a symmetric system with entries of order one; NaN if there is no solution.

    It is differentiable, and linear in the right side, so that it may be transposed.
    """

    def solve(product: Callable[[Array], Array], b: Array) -> Array:
        eps, size = jnp.finfo(b.dtype).eps, tree.norm(b)
        unit = b / jnp.where(size > 0, size, 1)
        if b.size <= _DENSE_SIZE:
            matrix = jax.vmap(product)(jnp.eye(b.size, dtype=b.dtype))
            inverse = jnp.linalg.pinv(matrix, rtol=16 * eps, hermitian=True)
            x = dot(inverse, unit)
        else:
            x = minres(product, unit, tol=eps**0.7, max_steps=min(20 * b.size, 50_000))
        solved = tree.norm(product(x) - unit) <= eps ** (1 / 3)
        return jnp.where(size == 0, 0, jnp.where(solved, size * x, jnp.nan))

    return jax.lax.custom_linear_solve(matvec, right_side, solve, symmetric=True)


def minres(matvec: Callable[[Array], Array], b: Array, *, tol: float, max_steps: int) -> Array:
    """Paige and Saunders' MINRES from zero, until the residual is at most `tol * ‖b‖`."""
    size = tree.norm(b)

    def unfinished(now: _Minres) -> Array:
        return (jnp.abs(now.residual) > tol * size) & (now.steps < max_steps)

    def step(now: _Minres) -> _Minres:
        (older, current), (cos_older, cos), (sin_older, sin) = now.basis, now.cosines, now.sines
        following = matvec(current) - now.coupling * older
        diagonal = tree.vdot(following, current)
        following -= diagonal * current
        coupling = tree.norm(following)
        # The last two Givens rotations, applied to the new column of the tridiagonal matrix.
        above_two = sin_older * now.coupling
        above = cos * cos_older * now.coupling + sin * diagonal
        pivot = cos * diagonal - sin * cos_older * now.coupling
        length = jnp.hypot(pivot, coupling)
        direction = (current - above * now.directions[1] - above_two * now.directions[0]) / length
        return _Minres(
            steps=now.steps + 1,
            solution=now.solution + pivot / length * now.residual * direction,
            residual=-coupling / length * now.residual,
            basis=(current, following / jnp.where(coupling > 0, coupling, 1)),
            coupling=coupling,
            directions=(now.directions[1], direction),
            cosines=(cos, pivot / length),
            sines=(sin, coupling / length),
        )

    none, zero, one = jnp.zeros_like(b), jnp.zeros_like(size), jnp.ones_like(size)
    basis = (none, b / jnp.where(size > 0, size, 1))
    first = _Minres(jnp.int32(0), none, size, basis, zero, (none, none), (one, one), (zero, zero))
    return jax.lax.while_loop(unfinished, step, first).solution
