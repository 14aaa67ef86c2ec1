"""What lets a function run under any mesh of the caller's, and under ``shard_map``."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec, auto_axes, get_abstract_mesh

from ..data._floats import full_products


def on_any_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under a mesh with explicit axes, leave the layout inside ``function`` to the compiler.

    Every entry point of the JAX layer passes through here, so the precision of matrix products is set here too.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        axes = get_abstract_mesh().explicit_axes
        with full_products():
            if not axes:
                return function(*arguments)
            return jax.jit(auto_axes(function, axes=axes, out_sharding=PartitionSpec()))(*arguments)

    return call


def sealed(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same, and under ``shard_map`` the results vary over the mesh axes that any argument varies over.

    ``shard_map`` wants every loop to start from values that vary as its results will. The loops of NumPyro and
    optax start from constants, so ``function``, which must hold no collectives, sees values that are marked as
    varying over nothing.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        axes = frozenset(axis for leaf in jax.tree.leaves(arguments) for axis in _varying(leaf))
        if not axes:
            return on_any_mesh(function)(*arguments)

        def hidden(a: Array) -> Array:
            # The cast comes first, so that the gradient of a shared argument adds up over the devices.
            return _mark.bind(jax.lax.pcast(a, tuple(axes - _varying(a)), to="varying"), varying=frozenset())

        def unchecked(*arguments: Any) -> Any:
            results = on_any_mesh(function)(*jax.tree.map(hidden, arguments))
            return jax.tree.map(lambda a: _mark.bind(a, varying=axes), results)

        return jax.jit(unchecked)(*arguments)

    return call


def _marked(kind: Any, varying: frozenset[Any]) -> Any:
    sharding = kind.sharding.update(mesh=get_abstract_mesh())  # a constant has no mesh of its own
    return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=varying))


# The same values under another mark of the axes that they vary over. JAX's own cast can only add to those.
_mark = Primitive("cphazard_mark")
_mark.def_abstract_eval(_marked)
mlir.register_lowering(_mark, lambda context, a, varying: [a])
batching.defvectorized(_mark)
ad.deflinear2(_mark, lambda change, a, varying: [_mark.bind(change, varying=a.aval.manual_axis_type.varying)])


def _varying(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying
