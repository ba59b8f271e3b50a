"""A run's state as named arrays, and the fingerprint that ties it to its problem.

The record (the bounds and their evidence) has fixed names. The working state (the master's memory
and the warm starts) is restored only if all of it fits. Otherwise the run goes on from the record,
so a state outlives a change of the method, or of this library's internals.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core.checks import require
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition import rounds
from nonsmooth_jax.decomposition.coordinator import Coordinator
from nonsmooth_jax.decomposition.problem import Group
from nonsmooth_jax.decomposition.record import Record
from nonsmooth_jax.decomposition.result import State
from nonsmooth_jax.decomposition.team import Team

OTHER_PROBLEM = "resume is the state of another problem, or of one on another number of devices"
# Odd, so that multiplying by it loses no bits.
_SCRAMBLE = np.uint32(0x9E3779B1)


def capture(leader: Coordinator, state: rounds.State, steps: Array, fingerprint: Array) -> State:
    """Name every array."""
    shared, local = _record_arrays(state.record)
    shared |= {"steps": steps, "fingerprint": fingerprint}
    return State(shared | _named(leader, state.shared), local | _named(leader, state.local))


def restore(leader: Coordinator, blank: Record, saved: State) -> rounds.State:
    """The inverse of `capture`, for a problem whose record looks like `blank`."""
    shared, local = _record_arrays(blank)
    require(_fits(shared, saved.shared) and _fits(local, saved.local), OTHER_PROBLEM)
    leaves = [saved.shared[name] for name in shared] + [saved.local[name] for name in local]
    state = rounds.begin(leader, jax.tree.unflatten(jax.tree.structure(blank), leaves))
    shared, local = _named(leader, state.shared), _named(leader, state.local)
    if not (_fits(shared, saved.shared) and _fits(local, saved.local)):
        return state
    leaves = [saved.shared[name] for name in shared] + [saved.local[name] for name in local]
    working = jax.tree.unflatten(jax.tree.structure((state.shared, state.local)), leaves)
    return rounds.State(state.record, *working)


def _record_arrays(record: Record) -> tuple[dict[str, Array], dict[str, Array]]:
    points = {f"x.{group}": x for group, x in enumerate(record.x)}
    bounds = {"upper": record.upper, "lower": record.lower}
    return bounds, points | {"ports": record.ports, "prices": record.prices}


def _named(leader: Coordinator, part: PyTree) -> dict[str, Array]:
    prefix = f"work.{type(leader).__name__}.{leader.kind.name}.".lower()
    leaves = jax.tree.leaves_with_path(part)
    return {prefix + jax.tree_util.keystr(p, simple=True, separator="."): a for p, a in leaves}


def _fits(wanted: dict[str, Array], saved: dict[str, Array]) -> bool:
    return all(
        name in saved and (saved[name].shape, saved[name].dtype) == (a.shape, a.dtype)
        for name, a in wanted.items()
    )


def inspect(
    team: Team, groups: Sequence[Group], rows: Sequence[Array], real: Sequence[Array]
) -> tuple[Array, Array]:
    """A checksum of the problem's numbers that ignores the mesh, and whether none is NaN."""
    netlist = team.wiring.netlist
    checksum, faults = jnp.zeros((), jnp.uint32), jnp.zeros((), jnp.uint32)
    for group, row, counted in zip(groups, rows, real, strict=True):
        checksum *= _SCRAMBLE
        for leaf in jax.tree.leaves(group.stack):
            numbers = leaf.astype(team.dtype).reshape(len(row), leaf.size // len(row))
            checksum = _SCRAMBLE * checksum + _checksum(numbers, jnp.where(counted, 2 * row + 1, 0))
            faults |= jnp.any(jnp.isnan(numbers)).astype(jnp.uint32)
    checksum, faults = team.wiring.sum((checksum, faults))
    links = jnp.stack([netlist.capacity, netlist.one_sided.astype(team.dtype)])
    checksum = _SCRAMBLE * checksum + _checksum(links, jnp.array([1, 3]))
    return checksum, (faults == 0) & jnp.all(jnp.isfinite(links))


def _checksum(matrix: Array, row_weights: Array) -> Array:
    """Sum the scrambled bits with odd weights, so that any one change of an entry shows."""
    if not matrix.size:
        return jnp.zeros((), jnp.uint32)
    words = jax.lax.bitcast_convert_type(matrix, jnp.uint32).reshape(len(matrix), -1)
    weights = row_weights.astype(jnp.uint32)[:, None] * (
        2 * jnp.arange(words.shape[1], dtype=jnp.uint32) + 1
    )
    mixed = words * _SCRAMBLE
    return jnp.sum((mixed ^ (mixed >> 15)) * weights, dtype=jnp.uint32)
