"""What lets a function run under any transform of the caller's: a mesh, ``shard_map``, or a reverse-mode gradient."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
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
    optax start from constants, so ``function``, which must hold no collectives, is traced with that check off.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not get_abstract_mesh().manual_axes:
            return on_any_mesh(function)(*arguments)
        whole: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
        unchecked = jax.shard_map(on_any_mesh(function), axis_names=set(), check_vma=False, **whole)
        axes = {axis for leaf in jax.tree.leaves(arguments) for axis in _varying(leaf)}
        results = jax.jit(unchecked)(*arguments)
        return jax.tree.map(lambda a: jax.lax.pcast(a, tuple(axes - _varying(a)), to="varying"), results)

    return call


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
        moving = [i for i, t in enumerate(tangents[0]) if not isinstance(t, jax.custom_derivatives.SymbolicZero)]

        def with_gradient(leaves: list[Array], constants: Any) -> Any:
            def at(chosen: dict[int, Array]) -> Any:
                result = of_leaves([chosen.get(i, leaf) for i, leaf in enumerate(leaves)], constants)
                return result[0], result

            return jax.jacfwd(at, has_aux=True)({i: leaves[i] for i in moving})

        gradient, result = sealed(with_gradient)(*primals)
        change = sum(jnp.vdot(gradient[i], tangents[0][i]) for i in moving)
        return result, (change, jax.custom_derivatives.zero_from_primal(result[1], symbolic_zeros=True))

    value.defjvp(linearised, symbolic_zeros=True)
    return value([jnp.asarray(leaf, float) for leaf in leaves], jax.lax.stop_gradient(constants))
