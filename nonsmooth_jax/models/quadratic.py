"""The loss's quadratic model on a working set, with the intercept minimised out."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.struct import Struct, static
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.models.columns import Columns
from nonsmooth_jax.models.design import DenseDesign, Design
from nonsmooth_jax.models.problem import Problem
from nonsmooth_jax.models.small import combine_rows


class Quadratic(Struct):
    """The Hessian `H = Zᵀ diag(curvature) Z`, where `Z` is `design` minus its column `means`.

    Attributes:
        design: The working set's columns.
        curvature: The second derivative of each sample's loss.
        means: Weighted by the curvature, or `None` without an intercept. They are never
            subtracted from a sparse matrix.
        diagonal: That of `H`, kept positive.
        gram: `H` itself, where it is small enough to form.
        fused: Whether the caller is inside one kernel, which can hold no matrix product.
    """

    design: Design
    curvature: Array
    means: Array | None
    diagonal: Array
    gram: Array | None
    fused: bool = static(default=False)

    @classmethod
    def build(cls, problem: Problem, design: Design, curvature: Array, *, explicit: bool) -> Self:
        """The model on the columns of `design`, with its Gram matrix if `explicit`."""
        total = jnp.sum(curvature)
        means = design.rmatvec(curvature) / total if problem.fit_intercept else None
        constant_part = 0.0 if means is None else total * means**2
        gram = None
        if explicit and isinstance(design, DenseDesign):
            gram = (design if means is None else design.minus(means)).gram(curvature)
            diagonal = jnp.diagonal(gram)
        else:
            diagonal = design.squared_norms(curvature) - constant_part
        least = problem.rounding * constant_part + jnp.finfo(problem.dtype).tiny / problem.eps
        return cls(design, curvature, means, jnp.maximum(diagonal, least), gram)

    def take(self, columns: Columns) -> Self:
        """The model on some of its columns."""
        means = None if self.means is None else self.means[columns.indices]
        return self.replace(design=columns, means=means, diagonal=self.diagonal[columns.indices])

    def mean_of(self, move: Array) -> Array | float:
        """What the intercept gives up when the coefficients move."""
        return 0.0 if self.means is None else jnp.sum(self.means * move, -1, keepdims=True)

    def image(self, move: Array) -> Array:
        """`Z move`."""
        return self.design.matvec(move) - self.mean_of(move)

    def correlate(self, u: Array, mask: Array) -> Array:
        """`Zᵀ u` on the mask, and zero elsewhere."""
        product = self.design.only(mask).rmatvec(u)
        if self.means is not None:
            product -= self.means * jnp.sum(u, -1, keepdims=True)
        return jnp.where(mask, product, 0)

    def times(self, move: Array, mask: Array) -> Array:
        """`H move` on the mask, and zero elsewhere."""
        if self.gram is None:
            return self.correlate(self.curvature * self.image(move), mask)
        if self.fused:
            return jnp.where(mask, combine_rows(self.gram, move, move.size), 0)
        return jnp.where(mask, dot(move, self.gram), 0)


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right_side: Array,
    unfinished: Callable[[Array], Array],
    max_steps: Array | int,
) -> Array:
    """Solve a positive semidefinite system from zero, for as long as `unfinished(residual)`.

    Unlike `jax.scipy.sparse.linalg.cg` this stops at a direction of no curvature, so that a
    singular system, as repeated columns make, has a finite answer.
    """
    eps = jnp.finfo(right_side.dtype).eps

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size, steps, _ = state
        product = times(direction)
        curvature = jnp.sum(direction * product)
        curved = curvature > eps * size
        length = jnp.where(curved, size / curvature, 0)
        x, residual = x + length * direction, residual - length * product
        scaled = precondition(residual)
        new_size = jnp.sum(residual * scaled)
        direction = scaled + new_size / size * direction
        return x, residual, direction, new_size, steps + 1, curved & unfinished(residual)

    scaled = precondition(right_side)
    size = jnp.sum(right_side * scaled)
    start = jnp.zeros_like(scaled), right_side, scaled, size, jnp.int32(0), unfinished(right_side)
    return jax.lax.while_loop(lambda s: s[5] & (s[4] < max_steps), step, start)[0]  # type: ignore[arg-type]
