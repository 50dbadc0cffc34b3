"""The base of every record and every class that users subclass."""

import dataclasses
import inspect
from typing import Any, Self, dataclass_transform

import jax

_STATIC_TYPES = int, bool, "int", "bool"


def is_plain_function(value: Any) -> bool:
    """True for a callable that is not a pytree, as `jax.tree_util.Partial` is."""
    return callable(value) and jax.tree_util.all_leaves([value])


def static() -> Any:
    """Declare a field whose value is hashable and shapes the program, whatever its type."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Node:
    """Every subclass is a frozen dataclass and a pytree.

    Strings, plain functions and the fields annotated `int` or `bool` are static, so changing one compiles
    anew. All other fields are leaves. JAX rebuilds an instance without calling its `__init__`.

    A subclass that declares no field keeps its parent's constructor.
    """

    def __init_subclass__(cls) -> None:
        adds_fields = bool(inspect.get_annotations(cls)) or len(cls.__bases__) > 1
        dataclasses.dataclass(frozen=True, eq=False, init=adds_fields and "__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        declared = {field.name for field in fields if field.type in _STATIC_TYPES}
        marked = {field.name for field in fields if field.metadata.get("static")}

        def is_static(name: str, value: Any) -> bool:
            if isinstance(value, int):
                return name in declared
            return name in marked or isinstance(value, str) or is_plain_function(value)

        def flatten(node: Node) -> tuple[list[Any], Any]:
            items = sorted(node._fields().items())
            static = tuple(item for item in items if is_static(*item))
            data = [
                (jax.tree_util.GetAttrKey(name), value) for name, value in items if not is_static(name, value)
            ]
            return data, (tuple(key.name for key, _ in data), static)

        def unflatten(structure: Any, data: Any) -> Node:
            (names, static), node = structure, object.__new__(cls)
            vars(node).update(static, **dict(zip(names, data, strict=True)))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **fields: Any) -> Self:
        """A copy with other values in these fields."""
        if unknown := fields.keys() - self._fields().keys():
            raise ValueError(f"{type(self).__name__} has no field {min(unknown)!r}; declare it in the class.")
        copy = object.__new__(type(self))
        vars(copy).update(self._fields(), **fields)
        return copy

    def _fields(self) -> dict[str, Any]:
        return vars(self)
