"""All the subsystems on one device, acting as one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition.problem import Group, Netlist
from nonsmooth_jax.decomposition.subsystems.base import Reply, Request, Sizes, Subsystem, Terms
from nonsmooth_jax.decomposition.wiring import Wiring

Points = tuple[Array, ...]


class Scale(NamedTuple):
    """Orders of magnitude, from the data.

    Attributes:
        cost: Of the whole objective.
        port: Of a port on each link.
        price: Of a price on each link.
        own: Of each port on this device, and at least that of its link.
        subsystems: The number of subsystems.
    """

    cost: Array
    port: Array
    price: Array
    own: Array
    subsystems: Array


class Team:
    """The groups of subsystems on this device. Its answers have one flat vector of ports.

    Args:
        groups: This device's part of each group.
        real: For each group, which rows are not padding.
        netlist: The links.
        axes: The axes of the mesh, if there is one.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        real: Sequence[Array],
        netlist: Netlist,
        axes: tuple[str, ...],
    ) -> None:
        self.stacks: list[Subsystem] = [group.stack for group in groups]
        self.shapes = [group.links.shape for group in groups]
        self.real = jnp.concatenate(real)
        self.dtype = netlist.capacity.dtype
        links = jnp.where(
            self.per_port(self.real), _flat(g.links for g in groups), len(netlist.counts)
        )
        self.wiring = Wiring(links, _flat(group.ranks for group in groups), netlist, axes)
        self._prepared, self.cold, sizes = zip(*map(_prepare, self.stacks), strict=True)
        self._floors = [jnp.minimum(own.x, 1) for own in sizes]
        self.scale = self._scale(Sizes(*map(_flat, zip(*sizes, strict=True))))

    def start(self) -> Points:
        """A first point for every subsystem."""
        return tuple(jax.vmap(type(stack).start)(stack) for stack in self.stacks)

    def respond(self, warm: PyTree, request: Request) -> tuple[Reply, PyTree]:
        """Solve every subproblem. The reply's `x` has one array for each group."""
        terms = zip(*map(self.split, request.terms), strict=True)
        answers = [
            _respond(stack, prepared, start, request._replace(terms=Terms(*own)))
            for stack, prepared, start, own in zip(
                self.stacks, self._prepared, warm, terms, strict=True
            )
        ]
        replies, warm = zip(*answers, strict=True)
        x, *rest = zip(*replies, strict=True)
        return Reply(x, *map(_flat, rest)), warm  # type: ignore[arg-type]

    def evaluate(self, x: Points) -> tuple[Array, Array, Array]:
        """Each subsystem's cost, the ports, and whether each subsystem is in its local set."""
        parts = [
            jax.vmap(type(stack).evaluate)(stack, own, floor)
            for stack, own, floor in zip(self.stacks, x, self._floors, strict=True)
        ]
        cost, ports, inside = map(_flat, zip(*parts, strict=True))
        return cost, ports, inside

    def agree(self, x: Points) -> tuple[Points, Array]:
        """Give the public variables on each net their mean. Also return how far each port moved."""
        wiring = self.wiring
        if wiring.netlist.resource_ports == wiring.netlist.ports:
            return x, jnp.zeros_like(self.scale.own)
        public = _flat(
            jnp.pad(stack.public(own), ((0, 0), (stack.resources.shape[1], 0)))
            for stack, own in zip(self.stacks, x, strict=True)
        )
        agreed = wiring.spread(wiring.mean(public, jnp.ones_like(public)))
        moved = tuple(
            own.at[:, own.shape[1] - stack.nets.shape[1] :].set(stack.public(ports))
            for stack, own, ports in zip(self.stacks, x, self.split(agreed), strict=True)
        )
        return moved, agreed - public

    def approach(self, x: Points, ports: Array) -> Points:
        """Move each point as little as possible so that it has these ports, to first order."""
        parts = zip(self.stacks, x, self.split(ports), strict=True)
        return tuple(jax.vmap(type(stack).approach)(stack, own, to) for stack, own, to in parts)

    def partial(self, values: Array) -> Array:
        """This device's sum of one value for each subsystem."""
        return jnp.sum(jnp.where(self.real, values, 0))

    def split(self, ports: Array) -> list[Array]:
        """From the flat vector to one matrix for each group."""
        ends = np.cumsum([rows * width for rows, width in self.shapes])
        parts = jnp.split(ports, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def per_port(self, values: Array) -> Array:
        """Give each port the value of its subsystem."""
        parts = jnp.split(values, np.cumsum([rows for rows, _ in self.shapes])[:-1])
        pairs = zip(parts, self.shapes, strict=True)
        return _flat(jnp.broadcast_to(part[:, None], shape) for part, shape in pairs)

    def by_subsystem(self, values: Array) -> Array:
        """The sum over each subsystem's ports."""
        return _flat(jnp.sum(part, axis=1) for part in self.split(values))

    def _scale(self, sizes: Sizes) -> Scale:
        wiring, netlist = self.wiring, self.wiring.netlist
        costs = jnp.where(sizes.ports > 0, self.per_port(sizes.cost), 0)
        cost, count, ports, costs = wiring.sum(
            (
                self.partial(sizes.cost),
                self.partial(jnp.ones_like(sizes.cost)),
                wiring.by_link(sizes.ports),
                wiring.by_link(costs),
            )
        )
        price = jnp.where(ports > 0, costs / ports, cost / count)
        total = jnp.maximum(ports, jnp.abs(netlist.capacity))
        port = jnp.where(total > 0, total / netlist.counts, 1)
        own = jnp.maximum(sizes.ports, wiring.spread(port, 1))
        return Scale(cost, port, price, own, count)


# Under `jit`, a solver is traced once for all the methods that it is used with.
@jax.jit
def _prepare(stack: Subsystem) -> tuple[PyTree, PyTree, Sizes]:
    return stack.prepare()


@jax.jit
def _respond(
    stack: Subsystem, prepared: PyTree, warm: PyTree, request: Request
) -> tuple[Reply, PyTree]:
    return stack.respond(prepared, warm, request)


def _flat(parts: Iterable[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])
