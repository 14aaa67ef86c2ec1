"""Immutable pytrees: the base of data and models, and plain records."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._errors import Status

_Record = TypeVar("_Record")


class Node:
    """An immutable pytree.

    Attributes named in ``_static`` are structure; the rest are leaves, so new numbers never recompile.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        names = tuple(sorted(name for name in vars(self) if name not in self._static))
        static = tuple((name, value) for name, value in sorted(vars(self).items()) if name in self._static)
        return [vars(self)[name] for name in names], (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Iterable[Any]) -> Self:
        return cls._of(**dict(zip(structure[0], leaves, strict=True)), **dict(structure[1]))

    @classmethod
    def _of(cls, **values: Any) -> Self:
        """A node with these attributes, unchecked."""
        node = object.__new__(cls)
        node._set(**values)
        return node

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _replace(self, **values: Any) -> Self:
        return self._of(**{**vars(self), **values})

    def _without(self, *names: str) -> Self:
        """The node without these attributes, which are those that only some nodes of its class have."""
        return self._of(**{name: value for name, value in vars(self).items() if name not in names})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable. Build a new one to change {name}.")


def static(**options: Any) -> Any:
    """A field of a ``record`` that is structure and not a leaf."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[_Record]) -> type[_Record]:
    """A frozen dataclass that is a pytree."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, as under ``jit`` or ``vmap``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(values: Any) -> Any:
    """Float64 on the host, whatever JAX's precision is; tracers stay tracers."""
    return jnp.asarray(values, float) if is_traced(values) else np.array(values, dtype=np.float64)


def first_failure(*checks: tuple[Any, Any]) -> Array:
    """The status of the first (failed, status) pair that failed, or OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


def array_module(*values: Any) -> Any:
    """JAX's NumPy if any value is traced, and otherwise NumPy. Callers name it ``xp``."""
    return jnp if is_traced(values) else np
