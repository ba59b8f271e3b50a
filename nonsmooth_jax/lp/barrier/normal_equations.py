"""The linear system of one interior-point step.

    H dx - Aᵀ dy = f
    A dx + E dy = g

`H` and `E` are positive diagonals. Eliminating `dx` leaves `A H⁻¹ Aᵀ + E`, with a row for each row
of `A`, and eliminating `dy` leaves `Aᵀ E⁻¹ A + H`, with one for each column. The two are mirror
images, so one routine serves both, with `K` for `A` or its transpose.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.tree import EXACT
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.operator import MatrixOperator
from nonsmooth_jax.lp.barrier.cholesky import cholesky_solver
from nonsmooth_jax.lp.barrier.gram import Pairs
from nonsmooth_jax.lp.reductions import total

_MOST_PASSES = 5


def keeps_rows(shape: tuple[int, int], quadratic: Any = None) -> bool:
    """Whether to factor the row side. Only the column side has room for a dense quadratic."""
    return shape[0] <= shape[1] and jnp.ndim(0 if quadratic is None else quadratic) < 2


def factorize(
    A: MatrixOperator,
    K: Pairs | Array,
    H: Array,
    E: Array,
    *,
    hessian: Array | None,
    shift: Array,
    error_weights: tuple[Array, Array],
    by_loops: bool,
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor once, and return the map from `(f, g)` to `(dx, dy)`.

    Args:
        A: The matrix.
        K: `A` if `keeps_rows`, and otherwise its transpose, from `arrange`.
        H: An infinite entry holds that entry of `dx` at zero.
        E: Likewise for `dy`.
        hessian: A dense matrix to add to `H`, or `None`.
        shift: The factor is that of a matrix whose diagonal is larger by this fraction, which
            keeps it positive definite under dependent rows. If that fails, the answers are NaN.
        error_weights: For each of the two equations. Conjugate gradients undo the shift and the
            rounding until the weighted sum of the errors is below 1.
        by_loops: See `cholesky_solver`.
    """
    by_rows = keeps_rows(A.shape, hessian)
    weights, diagonal = (1 / H, E) if by_rows else (1 / E, H)
    multiply, adjoint = (A.matvec, A.rmatvec) if by_rows else (A.rmatvec, A.matvec)
    error_weight = error_weights[by_rows]
    moves = diagonal < jnp.inf
    diagonal = jnp.where(moves, diagonal, 1)

    precondition = cholesky_solver(K, weights, diagonal, moves, hessian, shift, by_loops=by_loops)

    def kept_term(kept: Array) -> Array:
        if hessian is None:
            return diagonal * kept
        return diagonal * kept + jnp.matmul(hessian, kept, precision=EXACT)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        first, second = (f, g) if by_rows else (g, -f)

        def residual_of(eliminated: Array, kept: Array) -> Array:
            return jnp.where(moves, second - multiply(eliminated) - kept_term(kept), 0)

        def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            eliminated, kept, residual, search, last_energy, passes = carry
            correction = precondition(residual)
            energy = total(residual * correction)
            search = correction + jnp.where(last_energy > 0, energy / last_energy, 0) * search
            image = adjoint(search)
            curvature = total(image * (weights * image)) + total(search * kept_term(search))
            length = jnp.where(curvature == 0, 0, energy / curvature)
            # Adding to the eliminated part, not deriving it anew, corrects its rounding too.
            eliminated, kept = eliminated + length * (weights * image), kept + length * search
            return eliminated, kept, residual_of(eliminated, kept), search, energy, passes + 1

        def inexact(carry: tuple[Array, ...]) -> Array:
            residual, passes = carry[2], carry[-1]
            too_large = total(jnp.abs(residual) * error_weight) > 1
            return (passes == 0) | (too_large & (passes < _MOST_PASSES))

        eliminated, zero = weights * first, jnp.zeros_like(second)
        start = (eliminated, zero, residual_of(eliminated, zero), zero, zero.sum(), jnp.int32(0))
        eliminated, kept, *_ = jax.lax.while_loop(inexact, refine, start)
        return (eliminated, kept) if by_rows else (-kept, eliminated)

    return solve
