"""Matrices that are split among devices.

The solvers leave the placement of every operation to the compiler, which keeps each part of a
matrix where it is and passes vectors. So a mesh whose axes are explicit is relabelled as automatic.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from nonsmooth_jax.core.checks import is_concrete
from nonsmooth_jax.core.types import PyTree


def is_sharded(tree: PyTree) -> bool:
    """Whether some concrete array is split among several devices."""
    return any(map(_is_split, jax.tree.leaves(tree)))


def _is_split(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and not leaf.is_fully_replicated


def automatic(mesh: Mesh) -> Mesh:
    """The same devices and names, with every axis automatic."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def split_along(axis: int, mesh: Mesh) -> NamedSharding:
    """One axis of an array, split over the whole mesh."""
    return NamedSharding(automatic(mesh), PartitionSpec(*[None] * axis, mesh.axis_names))


@contextlib.contextmanager
def on_automatic_mesh(tree: PyTree) -> Iterator[PyTree]:
    """Relabel concrete arrays, which moves no data, and make their mesh the current one."""
    meshes = [getattr(a.sharding, "mesh", None) for a in jax.tree.leaves(tree) if _is_split(a)]
    if not meshes or meshes[0] is None:
        yield tree
        return
    mesh = automatic(meshes[0])

    def relabel(leaf: Any) -> Any:
        spec = leaf.sharding.spec if _is_split(leaf) else PartitionSpec()
        return jax.device_put(leaf, NamedSharding(mesh, spec))

    with jax.set_mesh(mesh):
        yield jax.tree.map(relabel, tree)


def with_automatic_axes(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)` in traced code, replicated, whatever the types say of their sharding."""
    types = (jax.typeof(a).sharding for a in jax.tree.leaves(args) if isinstance(a, jax.Array))
    mesh = next((sharding.mesh for sharding in types if any(sharding.spec)), None)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)
