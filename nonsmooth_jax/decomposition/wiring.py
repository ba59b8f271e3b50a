"""Arithmetic on ports and links. Every number that crosses devices passes through `Wiring.sum`.

A vector of ports is consistent in one of two ways on each link. On a net the values are *common*
and the prices *balanced*: they sum to zero. On a resource the prices are common, and the
allocations balanced: they sum to the capacity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.struct import Struct, static
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition.problem import Netlist


class Wiring(Struct):
    """The ports on this device, as one flat vector. A padding port has no link.

    Attributes:
        links: The link of each port; one past the last for padding.
        ranks: The place of each port when all are sorted by link.
        netlist: The links.
        axes: The axes of the mesh, if there is one.
    """

    links: Array
    ranks: Array
    netlist: Netlist
    axes: tuple[str, ...] = static()

    @property
    def real(self) -> Array:
        """Which ports are not padding."""
        return self.links < len(self.netlist.counts)

    @property
    def on_net(self) -> Array:
        """Which ports are public variables."""
        return self.links >= self.netlist.resources

    @property
    def one_sided(self) -> Array:
        """Which ports draw on a resource that need not be used up."""
        return self.spread(self.netlist.one_sided)

    @property
    def shares(self) -> Array:
        """Each port's equal part of its resource's capacity, and zero on a net."""
        return self.spread(self.netlist.capacity / self.netlist.counts)

    def sum(self, local: PyTree) -> PyTree:
        """Add over the devices."""
        return jax.lax.psum(local, self.axes) if self.axes else local

    def partial(self, values: Array) -> Array:
        """This device's sum of the values of the real ports."""
        return jnp.sum(jnp.where(self.real, values, 0))

    def by_link(self, values: Array) -> Array:
        """This device's sum of the values on each link."""
        zeros = jnp.zeros(len(self.netlist.counts), values.dtype)
        return zeros.at[self.links].add(values, mode="drop") if zeros.size else zeros

    def spread(self, of_links: Array, padding: float = 0) -> Array:
        """Give each port the value of its link."""
        return jnp.append(of_links, jnp.asarray(padding, of_links.dtype))[self.links]

    def mean(self, values: Array, weights: Array) -> Array:
        """The weighted mean on each link. Its second pass makes it exact for equal values."""
        total, weight = self.sum((self.by_link(weights * values), self.by_link(weights)))
        rough = total / weight
        return rough + self.sum(self.by_link(weights * (values - self.spread(rough)))) / weight

    def allocation(self, ports: Array, mobility: Array) -> Array:
        """The nearest consistent allocation, in a norm that weighs ports by `1 / mobility`."""
        return self._project(ports, mobility, self.on_net, self.netlist.capacity)

    def prices(self, prices: Array, mobility: Array) -> Array:
        """Likewise, the nearest consistent prices."""
        nearest = self._project(prices, mobility, ~self.on_net, 0)
        return jnp.where(self.one_sided, jnp.maximum(nearest, 0), nearest)

    def _project(self, values: Array, mobility: Array, common: Array, target: Array | int) -> Array:
        total, room = self.sum((self.by_link(values), self.by_link(mobility)))
        balanced = values + mobility * self.spread((target - total) / room)
        return jnp.where(common, self.spread(self.mean(values, 1 / mobility)), balanced)

    def published(self, prices: Array) -> Array:
        """Consistent prices on every device: those of the resources, then of all net ports."""
        netlist = self.netlist
        of_nets = jnp.zeros(netlist.ports - netlist.resource_ports, prices.dtype)
        if of_nets.size:
            place = jnp.where(self.real & self.on_net, self.ranks - netlist.resource_ports, -1)
            of_nets = of_nets.at[place].set(prices, mode="drop", wrap_negative_indices=False)
        totals, of_nets = self.sum((self.by_link(prices), of_nets))
        return jnp.concatenate([(totals / netlist.counts)[: netlist.resources], of_nets])


class Basis(NamedTuple):
    """The master's coordinates for consistent prices, or for consistent changes of allocation.

    A common link has one coordinate. A balanced link with `k` ports has `k - 1`, along the
    orthonormal columns of the Householder reflection that sends its first port to `(1, ..., 1)`.

    Attributes:
        wiring: The ports.
        common: The common links.
        balanced: The link of each of the remaining coordinates.
        coordinate: Which of those each port owns; one past the last if none.
        drag: The coefficient, at each port, of the sum of its link's coordinates.
    """

    wiring: Wiring
    common: slice
    balanced: Array
    coordinate: Array
    drag: Array

    def expand(self, point: Array) -> Array:
        """From coordinates to ports."""
        shared, own = jnp.split(point, [len(point) - len(self.balanced)])
        zeros = jnp.zeros_like(self.wiring.netlist.capacity)
        sums = zeros.at[self.balanced].add(own) if own.size else zeros
        spread = self.wiring.spread
        balanced = jnp.append(own, 0)[self.coordinate] - self.drag * spread(sums)
        return spread(zeros.at[self.common].set(shared)) + balanced

    def collect(self, values: Array) -> Array:
        """The transpose of `expand`."""
        wiring, own = self.wiring, jnp.zeros(len(self.balanced), values.dtype)
        totals = wiring.by_link(values)[self.common]
        if not own.size:
            return wiring.sum(totals)
        own = own.at[self.coordinate].set(values, mode="drop")
        own -= wiring.by_link(self.drag * values)[self.balanced]
        return wiring.sum(jnp.concatenate([totals, own]))

    def per_coordinate(self, of_links: Array, elsewhere: float | None = None) -> Array:
        """Give each coordinate the value of its link, or balanced ones the value `elsewhere`."""
        rest = of_links[self.balanced] if self.balanced.size else of_links[:0]
        rest = rest if elsewhere is None else jnp.full_like(rest, elsewhere)
        return jnp.concatenate([of_links[self.common], rest])

    def coordinates(self, values: Array) -> Array:
        """The inverse of `expand`."""
        return self.collect(values) / self.per_coordinate(self.wiring.netlist.counts, 1)


def basis(wiring: Wiring, *, of_prices: bool) -> Basis:
    """The coordinates of the dual master, or of the primal."""
    netlist, links = wiring.netlist, wiring.links
    nets, resources = slice(netlist.resources, None), slice(0, netlist.resources)
    before = netlist.resource_ports - netlist.resources
    first, size = (
        (before, netlist.ports - len(netlist.counts) - before) if of_prices else (0, before)
    )
    is_balanced = wiring.real & (wiring.on_net == of_prices)

    counts = jnp.asarray(netlist.counts)
    leads = wiring.ranks == wiring.spread(jnp.cumsum(counts) - counts)
    coordinate = jnp.where(is_balanced & ~leads, wiring.ranks - links - 1 - first, size)
    count = wiring.spread(counts, 1).astype(netlist.capacity.dtype)
    drag = jnp.where(is_balanced, 1 / (jnp.sqrt(count) + jnp.where(leads, 0, count)), 0)
    owners = jnp.zeros(0, jnp.int32)
    if size:
        owners = jnp.searchsorted(jnp.cumsum(counts - 1), first + jnp.arange(size), side="right")
    return Basis(wiring, resources if of_prices else nets, owners, coordinate, drag)
