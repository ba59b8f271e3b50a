"""How a solver runs under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax

from nonsmooth_jax.core.types import PyTree


def sequential_on_cpu(solve: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make `vmap(solve)` take one member at a time on a CPU, and all at once elsewhere.

    On a CPU a small problem then stays in cache and stops when it is done, and its branches stay
    branches. `solve` takes pytrees of arrays, by position, and closes over no batched value. It
    cannot be differentiated in reverse mode, so use it inside a `custom_jvp`.
    """
    solve = jax.jit(solve, inline=True)  # Each way of batching reuses one trace.
    wrapped = jax.custom_batching.custom_vmap(solve)

    @wrapped.def_vmap
    def _batch(_: int, batched: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(args)
        has_axis = jax.tree.leaves(batched)

        def member(solver: Callable[..., PyTree]) -> Callable[[list[Any]], PyTree]:
            def solve_one(slices: list[Any]) -> PyTree:
                own = iter(slices)
                merged = [next(own) if b else v for v, b in zip(leaves, has_axis, strict=True)]
                return solver(*structure.unflatten(merged))

            return solve_one

        answer = jax.lax.platform_dependent(
            [leaf for leaf, b in zip(leaves, has_axis, strict=True) if b],
            cpu=lambda stacked: jax.lax.map(member(wrapped), stacked),
            default=jax.vmap(member(solve)),
        )
        return answer, jax.tree.map(lambda _: True, answer)

    return wrapped
