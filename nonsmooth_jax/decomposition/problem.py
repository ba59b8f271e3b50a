"""Subsystems, and how they are coupled."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core.checks import is_concrete, require, require_finite, working_dtype
from nonsmooth_jax.core.struct import Struct, static
from nonsmooth_jax.core.types import Array, ArrayLike
from nonsmooth_jax.decomposition.subsystems.arrays import as_data
from nonsmooth_jax.decomposition.subsystems.base import Subsystem


class Netlist(Struct):
    """The links of a problem, resources first and then nets, with their ports in that order.

    Attributes:
        counts: How many ports each link has.
        capacity: That of each resource, and zero for a net.
        one_sided: Which links are inequalities.
        resources: How many links are resources.
        resource_ports: How many ports those have.
        ports: How many ports there are.
    """

    counts: Array
    capacity: Array
    one_sided: Array
    resources: int = static()
    resource_ports: int = static()
    ports: int = static()


class Group(Struct):
    """A stack of like subsystems, with the link of each port and its rank among all the ports."""

    stack: Subsystem
    links: Array
    ranks: Array


class Problem(Struct):
    """Minimise the sum of the subsystems' costs, subject to their coupling.

    Public variables on one net must be equal. The subsystems' total use of each resource must
    not exceed its capacity, or must equal it. A problem may have both kinds of coupling, or none.

    Args:
        subsystems: A list of subsystems and stacks, of any kinds. Single subsystems with the same
            shapes and functions are stacked, and solved as one batch.
        capacity: One number for each resource.
        equality: Whether resources must be used exactly: one flag for all, or one for each.

    Raises:
        ValueError: For bad numbers, or a resource or net that no subsystem is attached to.
    """

    groups: tuple[Group, ...]
    netlist: Netlist
    # For each entry of `subsystems`, its group, and its row there unless it is the whole group.
    members: tuple[tuple[int, int | None], ...] = static(repr=False)

    def __init__(
        self,
        subsystems: Subsystem | Sequence[Subsystem],
        capacity: ArrayLike = (),
        *,
        equality: ArrayLike = False,
    ) -> None:
        subsystems = [subsystems] if isinstance(subsystems, Subsystem) else list(subsystems)
        require(len(subsystems) > 0, "subsystems is empty")
        for position, given in enumerate(subsystems):
            kind = type(given).__name__
            require(isinstance(given, Subsystem), f"subsystems[{position}] is a {kind}")
        stacks, members = _stack_alike(subsystems)
        dtype = working_dtype(*(stack.template for stack in stacks))
        stacks = [stack.astype(dtype) for stack in stacks]
        for stack in stacks:
            require(len(stack.nets) > 0, "a stack of subsystems is empty")
            stack.check()
        capacity = as_data("capacity", capacity, dtype)
        require(capacity.ndim <= 1, f"capacity must be a vector, but has shape {capacity.shape}")
        require_finite("capacity", capacity)
        groups, netlist = _wire(stacks, capacity.reshape(-1), np.asarray(equality))
        self._set(groups=groups, netlist=netlist, members=members)

    def __repr__(self) -> str:
        count = sum(len(group.links) for group in self.groups)
        resources = self.netlist.resources
        nets = len(self.netlist.counts) - resources
        return f"Problem(subsystems={count}, resources={resources}, nets={nets})"

    def by_member(self, arrays: Sequence[Array]) -> list[Array]:
        """Turn one array for each group into one for each entry of `subsystems`."""
        return [arrays[group] if row is None else arrays[group][row] for group, row in self.members]


def _stack_alike(
    subsystems: list[Subsystem],
) -> tuple[list[Subsystem], tuple[tuple[int, int | None], ...]]:
    alike: dict[Any, tuple[int, list[Subsystem]]] = {}
    members = []
    for position, given in enumerate(subsystems):
        leaves, structure = jax.tree.flatten(given)
        key = position if given.stacked else (structure, tuple(map(np.shape, leaves)))
        group, others = alike.setdefault(key, (len(alike), []))
        members.append((group, None if given.stacked else len(others)))
        others.append(given)

    def stack(*leaves: Any) -> Any:
        return (np if is_concrete(leaves) else jnp).stack(leaves)

    stacks = [one[0] if one[0].stacked else jax.tree.map(stack, *one) for _, one in alike.values()]
    return stacks, tuple(members)


def _wire(
    stacks: list[Subsystem], capacity: Any, equality: np.ndarray
) -> tuple[tuple[Group, ...], Netlist]:
    resources = len(capacity)
    require(
        equality.dtype == bool and equality.shape in ((), (resources,)),
        f"equality must be one flag, or one for each of the {resources} resources",
    )
    links = []
    for stack in stacks:
        used, nets = _on_host(stack.resources), _on_host(stack.nets)
        highest = used.max(initial=-1)
        message = f"a subsystem uses resource {highest}, but capacity has {resources} entries"
        require(highest < resources, message)
        require(nets >= 0, "nets must be non-negative integers")
        require(used >= 0, "resources must be non-negative integers")
        links.append(np.concatenate([used, resources + nets], axis=1))
    flat = np.concatenate([part.ravel() for part in links])
    present = np.unique(flat)
    count = max(resources, present.max(initial=-1) + 1)
    if len(present) < count:
        idle = np.argmax(np.append(present, -1) != np.arange(len(present) + 1))
        name = f"resource {idle}" if idle < resources else f"net {idle - resources}"
        raise ValueError(f"no subsystem is attached to {name}: number them from 0 without gaps")

    ranks = np.empty_like(flat)
    ranks[np.argsort(flat, kind="stable")] = np.arange(len(flat))
    ends = np.cumsum([part.size for part in links])
    groups = tuple(
        Group(stack, part, own.reshape(part.shape))  # type: ignore[arg-type]
        for stack, part, own in zip(stacks, links, np.split(ranks, ends[:-1]), strict=True)
    )
    counts, nets = np.bincount(flat).astype(np.int32), (0, count - resources)
    netlist = Netlist(
        counts,  # type: ignore[arg-type]
        (np if is_concrete(capacity) else jnp).pad(capacity, nets),
        np.pad(~np.broadcast_to(equality, resources), nets),  # type: ignore[arg-type]
        resources,
        int(counts[:resources].sum()),
        len(flat),
    )
    return groups, netlist


def _on_host(indices: Array) -> np.ndarray:
    """Every process needs the whole wiring, though none needs the others' data."""
    if indices.size == 0:
        return np.zeros(indices.shape, np.int32)
    require(
        is_concrete(indices),
        "nets and resources must not be traced: build the Problem outside jit and pass it in",
    )
    if isinstance(indices, jax.Array) and not indices.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        indices = process_allgather(indices, tiled=True)
    return np.asarray(indices)
