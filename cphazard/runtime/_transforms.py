"""What lets a function run under any transform of the caller's: a mesh, ``shard_map``, or a reverse-mode gradient."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec, auto_axes, get_abstract_mesh


def on_any_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under a mesh with explicit axes, leave the layout inside ``function`` to the compiler."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        axes = get_abstract_mesh().explicit_axes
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


def by_forward_mode(function: Callable[[Any, Any], tuple[Array, Any]], numbers: Any, constants: Any) -> Any:
    """``function(numbers, constants)``, whose first result is a scalar with a gradient in the few ``numbers``.

    Reverse mode cannot pass a loop of unknown length, and would store every step of a recursion.
    """
    leaves, structure = jax.tree.flatten(numbers)

    def of_leaves(leaves: list[Array], constants: Any) -> tuple[Array, Any]:
        return function(jax.tree.unflatten(structure, leaves), constants)

    value = jax.custom_jvp(sealed(of_leaves))

    def linearised(primals: Any, tangents: Any) -> Any:
        moving = [
            index
            for index, tangent in enumerate(tangents[0])
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        ]

        def with_gradient(leaves: list[Array], constants: Any) -> Any:
            def of_moving(chosen: dict[int, Array]) -> Any:
                result = of_leaves([chosen.get(index, leaf) for index, leaf in enumerate(leaves)], constants)
                return result[0], result

            return jax.jacfwd(of_moving, has_aux=True)({index: leaves[index] for index in moving})

        gradient, result = sealed(with_gradient)(*primals)
        change = sum(jnp.vdot(gradient[index], tangents[0][index]) for index in moving)
        return result, (change, jax.custom_derivatives.zero_from_primal(result[1], symbolic_zeros=True))

    value.defjvp(linearised, symbolic_zeros=True)
    return value([jnp.asarray(leaf, float) for leaf in leaves], jax.lax.stop_gradient(constants))
