"""Gradients that JAX cannot take by itself, and guards against those that it would take wrongly."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..data._pytree import is_traced
from ._transforms import sealed

Scalar: TypeAlias = Callable[..., tuple[Array, Any]]  # gives a number, and other results that have no gradient


def by_forward_mode(function: Scalar, numbers: Any, constants: Any) -> Any:
    """``function(numbers, constants)``, with a gradient in the few ``numbers``.

    Reverse mode cannot pass a loop of unknown length, and would store every step of a recursion.
    """

    def without_many(numbers: Any, many: None, constants: Any) -> tuple[Array, Any]:
        return function(numbers, constants)

    return by_both_modes(without_many, without_many, numbers, None, constants)


def by_both_modes(function: Scalar, reversible: Scalar, few: Any, many: Array | None, constants: Any) -> Any:
    """``function(few, many, constants)``, with a gradient in the ``few`` numbers and in the array ``many``.

    Each of the few costs a pass in forward mode. The many cost one pass in reverse mode through ``reversible``, which
    gives the same results by loops of fixed length. Only what the caller differentiates is computed.
    """
    leaves, structure = jax.tree.flatten(few)

    def of_leaves(leaves: list[Array], many: Any, constants: Any) -> tuple[Array, Any]:
        return function(jax.tree.unflatten(structure, leaves), many, constants)

    def in_many(leaves: list[Array], many: Array, constants: Any) -> Any:
        def of_many(many: Array) -> Any:
            result = reversible(jax.tree.unflatten(structure, leaves), many, constants)
            return result[0], result

        return jax.grad(of_many, has_aux=True)(many)

    def linearised(primals: Any, tangents: Any) -> Any:
        of_few, of_many, _ = tangents
        moving = [index for index, tangent in enumerate(of_few) if not isinstance(tangent, SymbolicZero)]

        def in_few(leaves: list[Array], many: Any, constants: Any) -> Any:
            def of_moving(chosen: dict[int, Array]) -> Any:
                result = of_leaves([chosen.get(index, leaf) for index, leaf in enumerate(leaves)], many, constants)
                return result[0], result

            return jax.jacfwd(of_moving, has_aux=True)({index: leaves[index] for index in moving})

        changes = []
        if of_many is not None and not isinstance(of_many, SymbolicZero):
            gradient, result = sealed(in_many)(*primals)
            changes.append(jnp.sum(gradient * of_many))
        if moving or not changes:
            gradient, result = sealed(in_few)(*primals)
            changes += [jnp.sum(gradient[index] * of_few[index]) for index in moving]
        return result, (sum(changes), zero_from_primal(result[1], symbolic_zeros=True))

    value = jax.custom_jvp(sealed(of_leaves))
    value.defjvp(linearised, symbolic_zeros=True)
    return value([jnp.asarray(leaf, float) for leaf in leaves], many, lax.stop_gradient(constants))


def sum_of_terms(
    term: Callable[..., Array], span: tuple[Array, Array], each: Any, shared: Any, constants: Any
) -> Array:
    """The sum of ``term(i, each[i], shared, constants)`` for i from the start of ``span`` to below its end."""

    def at(index: Array) -> Array:
        return term(index, jax.tree.map(lambda values: values[index], each), shared, constants)

    nothing = jnp.zeros(jax.eval_shape(at, span[0]).shape)
    return lax.fori_loop(*span, lambda index, total: total + at(index), nothing)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def reversible_sum_of_terms(
    term: Callable[..., Array], span: tuple[Array, Array], each: Any, shared: Any, constants: Any
) -> Array:
    """The same, with a gradient in ``each`` and ``shared`` by reverse mode, and by no other."""
    return sum_of_terms(term, span, each, shared, constants)


def _sum_back(term: Callable[..., Array], arguments: tuple[Any, ...], of_total: Array) -> tuple[Any, ...]:
    """The gradients of such a sum, by a second loop over its terms."""
    span, each, shared, constants = arguments

    def add_term(index: Array, gradients: tuple[Any, Any]) -> tuple[Any, Any]:
        own = jax.tree.map(lambda values: values[index], each)
        of_own, of_shared = jax.vjp(lambda own, shared: term(index, own, shared, constants), own, shared)[1](of_total)
        return (
            jax.tree.map(lambda so_far, more: so_far.at[index].add(more), gradients[0], of_own),
            jax.tree.map(jnp.add, gradients[1], of_shared),
        )

    of_each, of_shared = lax.fori_loop(span[0], span[1], add_term, jax.tree.map(jnp.zeros_like, (each, shared)))
    return None, of_each, of_shared, None


reversible_sum_of_terms.defvjp(lambda term, *arguments: (sum_of_terms(term, *arguments), arguments), _sum_back)


def watched(value: Any, when_differentiated: Callable[[], None]) -> Any:
    """The value itself. If a gradient in it is taken, the function is called while that is traced."""
    if not is_traced(value) or not jnp.issubdtype(value.dtype, jnp.floating):
        return value

    def linearised(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        if not isinstance(tangents[0], SymbolicZero):
            when_differentiated()
        return primals[0], tangents[0]

    same = jax.custom_jvp(lambda value: value)
    same.defjvp(linearised, symbolic_zeros=True)
    return same(value)
