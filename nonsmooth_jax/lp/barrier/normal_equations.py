"""The linear system of one interior-point step.

    H dx - Aᵀ dy = f
    A dx + E dy = g

`H` and `E` are positive diagonals. Eliminating `dx` leaves `A H⁻¹ Aᵀ + E`, with a row for each row
of `A`, and eliminating `dy` leaves `Aᵀ E⁻¹ A + H`, with one for each column. The two are mirror
images, so one routine serves both, with `K` for `A` or its transpose.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.operator import MatrixOperator
from nonsmooth_jax.lp.barrier.cholesky import Arranged, cholesky_solver

_MOST_PASSES = 12
# Conjugate gradients recover what the shift hides, but under dependent rows they also magnify
# rounding. So the first passes are plain refinement, which the later ones have to beat.
_PLAIN_PASSES = 3


class _Pass(NamedTuple):
    """The state of conjugate gradients. The answer is the eliminated and the kept unknown."""

    answer: tuple[Array, Array]
    residual: Array
    search: Array
    energy: Array
    best: tuple[Array, Array]
    error: Array
    passes: Array


def keeps_rows(shape: tuple[int, int]) -> bool:
    """Whether to factor the row side, as the shorter one."""
    return shape[0] <= shape[1]


def factorize(
    A: MatrixOperator,
    K: Arranged,
    H: Array,
    E: Array,
    *,
    shift: Array,
    error_weights: tuple[Array, Array],
    by_loops: bool,
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor once, and return the map from `(f, g)` to `(dx, dy)`.

    Args:
        A: The matrix.
        K: `A` if `keeps_rows`, and otherwise its transpose.
        H: An infinite entry holds that entry of `dx` at zero.
        E: Likewise for `dy`.
        shift: The factor is that of a matrix whose diagonal is larger by this fraction, which
            keeps it positive definite under dependent rows. If that fails, the answers are NaN.
        error_weights: For each of the two equations. Refinement undoes the shift and the
            rounding until the weighted sum of the errors is below 1.
        by_loops: See `cholesky_solver`.
    """
    by_rows = keeps_rows(A.shape)
    weights, diagonal = (1 / H, E) if by_rows else (1 / E, H)
    multiply, adjoint = (A.matvec, A.rmatvec) if by_rows else (A.rmatvec, A.matvec)
    error_weight = error_weights[by_rows]
    moves = diagonal < jnp.inf
    diagonal = jnp.where(moves, diagonal, 1)

    precondition = cholesky_solver(K, weights, diagonal, moves, shift, by_loops=by_loops)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        first, second = (f, g) if by_rows else (g, -f)

        def residual_of(eliminated: Array, kept: Array) -> Array:
            return jnp.where(moves, second - multiply(eliminated) - diagonal * kept, 0)

        def refine(last: _Pass) -> _Pass:
            correction = precondition(last.residual)
            energy = jnp.sum(last.residual * correction)
            search = correction + jnp.where(last.energy > 0, energy / last.energy, 0) * last.search
            image = adjoint(search)
            curvature = jnp.sum(image * (weights * image)) + jnp.sum(search * (diagonal * search))
            length = jnp.where(curvature == 0, 0, jnp.sum(last.residual * search) / curvature)
            plain = last.passes < _PLAIN_PASSES
            length, energy = jnp.where(plain, 1, length), jnp.where(plain, 0, energy)
            # Adding to the eliminated part, not deriving it anew, corrects its rounding too.
            answer = last.answer[0] + length * (weights * image), last.answer[1] + length * search
            residual = residual_of(*answer)
            error = jnp.sum(jnp.abs(residual) * error_weight)
            # With dependent rows, a pass that chases rounding goes far along the null space.
            improves = (last.passes == 0) | (error < last.error)
            best, error = tree.where(improves, (answer, error), (last.best, last.error))
            return _Pass(answer, residual, search, energy, best, error, last.passes + 1)

        def inexact(last: _Pass) -> Array:
            return (last.error > 1) & (last.passes < _MOST_PASSES)

        zero, nothing = jnp.zeros_like(second), jnp.zeros((), second.dtype)
        guess = weights * first, zero
        start = _Pass(guess, residual_of(*guess), zero, nothing, guess, nothing + 2, jnp.int32(0))
        eliminated, kept = jax.lax.while_loop(inexact, refine, start).best
        return (eliminated, kept) if by_rows else (-kept, eliminated)

    return solve
