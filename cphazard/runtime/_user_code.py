"""A user's function, known by what it computes and not by its name.

JAX keeps a compiled program for as long as the function object is the same, although a global variable or an array
that the function reads may since have changed. So such a function is traced anew at each call of ours. Its operations
and the values of its constants then identify it.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun


def _constants(program: Any) -> Iterator[Any]:
    """Every constant of a jaxpr, and of the jaxprs inside it."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    atoms = list(jaxpr.outvars)
    for equation in jaxpr.eqns:
        atoms.extend(equation.invars)
        for parameter in jax.tree.leaves(equation.params):
            if isinstance(parameter, Jaxpr | ClosedJaxpr):
                yield from _constants(parameter)
    for atom in atoms:
        if isinstance(atom, Literal):
            yield atom.val


def _as_numpy(constant: Any) -> np.ndarray:
    if isinstance(constant, Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    return np.asarray(constant)


def constants_digest(program: Any) -> str:
    """A digest of the values of a jaxpr's constants, which its text, and from JAX 0.12 its lowered text, leave out."""
    digest = hashlib.sha256()
    for constant in _constants(program):
        if isinstance(constant, jax.core.Tracer):  # one of the caller's, with no value yet
            digest.update(f"tracer {id(constant)}".encode())
            continue
        values = _as_numpy(constant)
        digest.update(f"{values.dtype}{values.shape}".encode())
        digest.update(values.tobytes())
    return digest.hexdigest()


def jaxpr_digest(program: Any) -> str:
    """A digest of the operations and the constants of a jaxpr."""
    return hashlib.sha256((str(program) + constants_digest(program)).encode()).hexdigest()


def _copied(constant: Any) -> Any:
    """The constant, safe from a later change in place. JAX's own arrays cannot be changed."""
    if isinstance(constant, Array | jax.core.Tracer):
        return constant
    return np.array(constant)


class CurveSnapshot:
    """What a function of ``(t, **parameters)``, elementwise in ``t``, computed when the snapshot was taken.

    It is called like the function. Two snapshots are equal if they compute the same.
    """

    def __init__(self, curve: Callable[..., Array], shapes: Mapping[str, tuple[int, ...]]) -> None:
        """``shapes`` holds the shape of each parameter."""
        self._curve = curve
        self._shapes = dict(shapes)
        traced = self._trace()
        self._program = ClosedJaxpr(traced.jaxpr, [_copied(constant) for constant in traced.consts])
        self._digest = jaxpr_digest(traced)

    def _trace(self) -> ClosedJaxpr:
        """The function as it is now, at an array of one time."""

        def by_position(t: Array, *values: Array) -> Array:
            return self._curve(t, **dict(zip(self._shapes, values, strict=True)))

        shapes = [(1,), *self._shapes.values()]
        with jax.enable_x64(True):
            return jax.make_jaxpr(by_position)(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))

    def __call__(self, t: Array, **parameters: Array) -> Array:
        if jaxpr_digest(self._trace()) == self._digest:
            return self._curve(t, **parameters)

        # What the function reads has changed since, and the draws of a fit belong to the old values.
        values = [jnp.asarray(parameters[name], float) for name in self._shapes]

        def as_it_was(time: Array) -> Array:
            return jaxpr_as_fun(self._program)(time[None], *values)[0].reshape(())

        return jnp.vectorize(as_it_was)(jnp.asarray(t, float))

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so a copy is a new snapshot of the function."""
        return CurveSnapshot, (self._curve, self._shapes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CurveSnapshot) and (other._digest, other._shapes) == (self._digest, self._shapes)

    def __hash__(self) -> int:
        return hash(self._digest)
