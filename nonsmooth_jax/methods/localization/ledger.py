"""Carry a payload along with each cut, and combine the payloads with the cuts' multipliers.

With the minimiser of a Lagrangian as the payload, the combination is a recovered primal point.
With the parameter part of a joint subgradient, it is the derivative of the optimal value. The
ledger lives beside the optimizer's state, and works with any optimizer: after each `update`, call
`record` with the new state and the payload of the point just evaluated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.methods.localization.cuts import Cuts, mix
from nonsmooth_jax.methods.localization.engine import CutState
from nonsmooth_jax.methods.protocol import find_states


class Ledger(NamedTuple):
    """The payloads, stacked by slot, or their running mean if the method keeps no cuts."""

    entries: PyTree
    recorded: Array


def find_cuts(state: PyTree) -> Cuts | None:
    """The bundle inside an optimizer's state, if there is one."""
    found = [inner for inner in find_states(state) if isinstance(inner, CutState)]
    return found[0].knowledge.cuts if found else None


def open_ledger(state: PyTree, payload: PyTree) -> Ledger:
    """An empty ledger for floating payloads with these shapes and dtypes."""
    cuts = find_cuts(state)
    slots = () if cuts is None else cuts.errors.shape
    entries = jax.tree.map(lambda leaf: jnp.zeros(slots + leaf.shape, leaf.dtype), payload)
    return Ledger(entries, jnp.zeros((), jnp.int32))


def record(ledger: Ledger, state: PyTree, payload: PyTree) -> Ledger:
    """File the payload of the update that produced `state`."""
    cuts = find_cuts(state)
    if cuts is None:
        # Weights that grow like the step count forget the poor early points.
        difference = tree.sub(payload, ledger.entries)
        entries = tree.add_scaled(ledger.entries, 2 / (ledger.recorded + 2), difference)
    else:
        entries = jax.tree.map(
            lambda s, leaf: mix(s, cuts.placement, leaf), ledger.entries, payload
        )
    return Ledger(entries, ledger.recorded + 1)


def combine(ledger: Ledger, state: PyTree) -> PyTree:
    """The weighted sum of the payloads. The weights of the objective cuts sum to one."""
    cuts = find_cuts(state)
    if cuts is None:
        return ledger.entries

    def weigh(stack: Array) -> Array:
        weights = cuts.weights.reshape(-1, *[1] * (stack.ndim - 1)).astype(stack.dtype)
        return jnp.sum(jnp.where(weights > 0, weights * stack, 0), axis=0)

    return jax.tree.map(weigh, ledger.entries)
