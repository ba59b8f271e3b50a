"""First-order steps on the working set, whose job is to find which coefficients are nonzero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.models.columns import Columns
from nonsmooth_jax.core.kernels import entry, run_as_one_kernel, with_entry
from nonsmooth_jax.models.penalties import Penalty
from nonsmooth_jax.models.quadratic import Quadratic


class Subproblem(NamedTuple):
    """Minimise `⟨move, H move⟩ / 2 - ⟨c, move⟩ + penalty(origin + move)` over the active features.

    `c` is not kept here: each step takes and returns `c - H move`, the model's correlation.
    """

    model: Quadratic
    penalty: Penalty
    origin: Array
    active: Array


def descend(sub: Subproblem, move: Array, c: Array, sweeps: Array | int) -> tuple[Array, Array]:
    """Coordinate descent where coordinates are cheap, and otherwise proximal gradient."""
    if sub.penalty.separable and sub.model.gram is not None:
        if sub.model.fused:
            return _sweep_gram(sub, move, c, sweeps)
        return run_as_one_kernel(lambda: _sweep_gram(sub, move, c, sweeps))
    if sub.penalty.separable and isinstance(sub.model.design, Columns):
        return _sweep_columns(sub, sub.model.design, move, c, sweeps)
    return _proximal_gradient(sub, move, c, 3 * sweeps)


def _rates(sub: Subproblem) -> Array:
    return jnp.where(sub.active, 1 / (sub.model.diagonal + sub.penalty.ridge), 0)


def _coordinate_step(sub: Subproblem, rates: Array, k: Array, move: Array, c: Array) -> Array:
    penalty = sub.penalty.replace(thresholds=entry(sub.penalty.thresholds, k))
    return penalty.proximal_step(entry(sub.origin, k), move, c, entry(rates, k))


def _sweep_gram(sub: Subproblem, move: Array, c: Array, sweeps: Array | int) -> tuple[Array, Array]:
    rates, gram = _rates(sub), sub.model.gram
    assert gram is not None

    def sweep(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        before, c = state

        def update(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            move, c, own = carry
            old = entry(before, k)
            new = _coordinate_step(sub, rates, k, old, own)
            c -= (new - old) * entry(gram, k)
            return with_entry(move, k, new), c, entry(c, k + 1)

        return jax.lax.fori_loop(0, c.size, update, (before, c, c[0]))[:2]

    return jax.lax.fori_loop(0, sweeps, sweep, (move, c))


def _sweep_columns(
    sub: Subproblem, columns: Columns, move: Array, c: Array, sweeps: Array | int
) -> tuple[Array, Array]:
    model, rates = sub.model, _rates(sub)
    total = jnp.sum(model.curvature)

    # `image` is the weighted change in `X w`. Its sum, `mass`, is what the intercept takes back.
    def sweep(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def update(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            move, image, mass = carry
            j, old = entry(columns.indices, k), entry(state[0], k)
            own = entry(c, k) - columns.source.column_dot(j, image, jnp.array(True))
            if model.means is not None:
                own += entry(model.means, k) * mass
            new = _coordinate_step(sub, rates, k, old, own)
            if model.means is not None:
                mass += entry(model.means, k) * total * (new - old)
            image = columns.source.column_add(j, image, new - old, model.curvature)
            return with_entry(move, k, new), image, mass

        return jax.lax.fori_loop(0, columns.count, update, state)

    start = move, jnp.zeros_like(model.curvature), jnp.zeros_like(total)
    move, image, _ = run_as_one_kernel(lambda: jax.lax.fori_loop(0, sweeps, sweep, start))
    return move, c - model.correlate(image, sub.active)


def _proximal_gradient(
    sub: Subproblem, move: Array, c: Array, steps: Array | int
) -> tuple[Array, Array]:
    """Barzilai-Borwein steps, of which only those that are sure to descend are taken."""
    diagonal = sub.penalty.block_mean(sub.model.diagonal)

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        move, c, scale = state
        rate = 1 / (scale * diagonal + sub.penalty.ridge)
        new = jnp.where(sub.active, sub.penalty.proximal_step(sub.origin, move, c, rate), move)
        change = new - move
        product = sub.model.times(change, sub.active)
        met = jnp.sum(change * product) / jnp.sum(change * diagonal * change)
        descends = met < 1.9 * scale
        scale = jnp.where(met > scale / 16, met, scale / 16)
        return jnp.where(descends, new, move), jnp.where(descends, c - product, c), scale

    return jax.lax.fori_loop(0, steps, step, (move, c, jnp.ones((), c.dtype)))[:2]
