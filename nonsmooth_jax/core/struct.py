"""The base class of every object that passes through `jit`, `vmap` and `grad`."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Declare a hashable field that belongs to the tree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, field_specifiers=(static, dataclasses.field))
class Struct:
    """An immutable dataclass that is a pytree.

    A subclass may check and convert its arguments in `__init__` or `__post_init__`, assigning
    with `self._set(...)`. Neither runs when JAX rebuilds the object, because the leaves may then
    be tracers, batched arrays or placeholders.
    """

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(cls, eq=False, repr=False, init="__init__" not in cls.__dict__)
        fields = dataclasses.fields(cls)
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if not field.metadata.get("static"))
        keys = tuple(jax.tree_util.GetAttrKey(name) for name in traced)

        def flatten(node: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            values = node.__dict__
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def flatten_with_keys(node: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Struct:
            node = object.__new__(cls)
            node.__dict__.update(zip(fixed + traced, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise dataclasses.FrozenInstanceError(f"cannot assign to {name!r}: use .replace()")
        self.__dict__[name] = value

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        shown = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in fields if f.repr)
        return f"{type(self).__name__}({shown})"

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not checked."""
        unknown = changes.keys() - self.__dict__.keys()
        if unknown:
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)[0]!r}")
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__ | changes)
        return copy
