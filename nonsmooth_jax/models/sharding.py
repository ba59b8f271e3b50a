"""Running on data that is spread over a mesh of devices."""

from collections.abc import Callable

import jax
from jax.sharding import AbstractMesh

from nonsmooth_jax.core.batching import sequential_on_cpu
from nonsmooth_jax.core.types import PyTree


def _mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The mesh that some array, traced or not, may be split over."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            mesh = jax.typeof(leaf).sharding.mesh
            if any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items()):
                return mesh
    return None


def is_on_mesh(tree: PyTree) -> bool:
    """Whether some array may be split among devices. Inside `shard_map`, none is."""
    return _mesh_of(tree) is not None


def batched(solve: Callable[..., PyTree], on_mesh: bool) -> Callable[..., PyTree]:
    """`solve`, made ready for `vmap`. Taking a sharded batch in turn would gather it."""
    return solve if on_mesh else sequential_on_cpu(solve)
