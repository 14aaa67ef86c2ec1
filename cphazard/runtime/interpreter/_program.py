"""A traced program as a flat list of NumPy calls.

Every value has a *slot* in one list. Calls of other traced functions are written out in place, what depends on
constants alone is computed once, and what no result needs is dropped. A broadcast only adds axes of length 1; it is
spread out when it meets an operation that does not broadcast by itself.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from . import _arrays, _elementwise, _indexing, _linear_algebra, _random
from ._rules import Equation, NoRule, Rule, is_key, numpy_dtype, result_shape

_CALLS = {  # with the name under which each keeps the function that it calls
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_UNCHANGED = {"copy", "optimization_barrier", "reshard", "stop_gradient"}
_SEVERAL_RESULTS = {"cond", "eigh", "lu", "scan", "sort", "split", "unstack", "while"}  # their rules give sequences
_MANY = 2048  # elements
_SHORT = 16


class _Step(NamedTuple):
    function: Callable[..., Any]  # it gives a sequence of results, unless there is one result
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]
    spent: tuple[int, ...] = ()  # slots that no later step reads


def as_numpy(value: Any, variable: Any) -> Any:
    """An input or a constant, in the form in which programs hold this variable."""
    if is_key(variable.aval.dtype):
        return _random.joined(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, numpy_dtype(variable))


def from_numpy(value: Any, variable: Any) -> Any:
    """A result, as other functions take it."""
    if is_key(variable.aval.dtype):
        return jax.random.wrap_key_data(_random.apart(value), impl="threefry2x32")
    return np.asarray(value)


class Program:
    """A traced function of flat inputs, which gives a list of results. It raises ``NoRule`` if NumPy cannot run it.

    Its last inputs may be ``known`` already; a call then takes the others.
    """

    def __init__(self, traced: Any, known: Sequence[Any] = ()) -> None:
        builder = _Builder()
        variables = _open(traced).invars
        self._inputs = [builder.new_slot(variable.aval.shape) for variable in variables[: len(variables) - len(known)]]
        known_slots = [builder.new_slot(value.shape, value=value) for value in known]
        self._outputs = list(map(builder.spread_out, builder.write_out(traced, self._inputs + known_slots)))
        self._steps = _needed(builder.steps, self._outputs)
        self._constants = builder.constants

    def __call__(self, *inputs: Any) -> list[Any]:
        values = self._constants.copy()
        for slot, value in zip(self._inputs, inputs, strict=True):
            values[slot] = value
        for function, reads, writes, spent in self._steps:
            found = function(*[values[slot] for slot in reads])
            if isinstance(writes, int):
                values[writes] = found
            else:
                for slot, value in zip(writes, found, strict=True):
                    values[slot] = value
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]


def _open(traced: Any) -> Any:
    """The equations of a traced function, without its constants."""
    return getattr(traced, "jaxpr", traced)


def _needed(steps: list[_Step], outputs: Sequence[int]) -> list[_Step]:
    """The steps that the outputs depend on, each with the slots that it is the last to read."""
    wanted = set(outputs)
    kept = []
    for step in reversed(steps):
        if wanted.intersection([step.outputs] if isinstance(step.outputs, int) else step.outputs):
            kept.append(step._replace(spent=tuple(set(step.inputs) - wanted)))
            wanted.update(step.inputs)
    return kept[::-1]


class _Builder:
    """The slots and the steps of a program so far."""

    def __init__(self) -> None:
        self.steps: list[_Step] = []
        self.constants: list[Any] = []  # None in a slot whose value is not known yet
        self._shapes: list[tuple[int, ...]] = []  # as JAX has them
        self._held_shapes: list[tuple[int, ...]] = []  # with length 1 where a broadcast is not spread out

    def new_slot(self, shape: tuple[int, ...], held_shape: tuple[int, ...] | None = None, value: Any = None) -> int:
        self.constants.append(value)
        self._shapes.append(shape)
        self._held_shapes.append(shape if held_shape is None else held_shape)
        return len(self.constants) - 1

    def write_out(self, traced: Any, inputs: Sequence[int]) -> list[int]:
        """Add the steps of a traced function of these slots, and give the slots of its results."""
        jaxpr = _open(traced)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            slots[variable] = self._constant(value, variable)

        def slot_of(variable: Any) -> int:
            return self._constant(variable.val, variable) if isinstance(variable, Literal) else slots[variable]

        for equation in jaxpr.eqns:
            results = self._add_equation(equation, list(map(slot_of, equation.invars)))
            slots.update(zip(equation.outvars, results, strict=True))
        return list(map(slot_of, jaxpr.outvars))

    def spread_out(self, slot: int) -> int:
        """The slot of the same value in its full shape."""
        shape = self._shapes[slot]
        if self._held_shapes[slot] == shape:
            return slot
        return self._add_step(partial(np.broadcast_to, shape=shape), [slot], self.new_slot(shape))[0]

    def _constant(self, value: Any, variable: Any) -> int:
        return self.new_slot(variable.aval.shape, value=as_numpy(value, variable))

    def _add_equation(self, equation: Equation, inputs: list[int]) -> Sequence[int]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.write_out(equation.params[_CALLS[name]], inputs)
        if name == "custom_linear_solve":  # its inputs are the constants of four functions, and then the known side
            lengths = equation.params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            own = [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]
            return self.write_out(equation.params["jaxprs"].solve, own)
        if "_prim" in equation.params:  # in newer releases of JAX: an operation that stands for simpler ones
            expanded = jax.make_jaxpr(equation.params["_prim"].expand)(*(variable.aval for variable in equation.invars))
            return self.write_out(expanded, inputs)
        if name in _UNCHANGED or (name == "convert_element_type" and _keeps_type(equation)):
            return inputs
        if name == "broadcast_in_dim":
            return self._add_axes(equation, *inputs)
        if name in _elementwise.RULES:
            held_shape = np.broadcast_shapes(*(self._held_shapes[slot] for slot in inputs))
            result = self.new_slot(result_shape(equation), held_shape)
            return self._add_step(
                _longest_axis_innermost(_elementwise.RULES[name](equation), held_shape), inputs, result
            )
        if name not in _RULES or (len(equation.outvars) > 1 and name not in _SEVERAL_RESULTS):
            raise NoRule(name)
        results = tuple(self.new_slot(variable.aval.shape) for variable in equation.outvars)
        outputs = results if name in _SEVERAL_RESULTS else results[0]
        return self._add_step(_RULES[name](equation), list(map(self.spread_out, inputs)), outputs)

    def _add_axes(self, equation: Equation, slot: int) -> Sequence[int]:
        shape = result_shape(equation)
        lengths = dict(zip(equation.params["broadcast_dimensions"], self._held_shapes[slot], strict=False))
        held_shape = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
        return self._add_step(methodcaller("reshape", held_shape), [slot], self.new_slot(shape, held_shape))

    def _add_step(self, function: Callable[..., Any], inputs: list[int], outputs: int | tuple[int, ...]) -> Any:
        """Add a step, or take it now if its inputs are known. It gives the slots of the results."""
        slots = (outputs,) if isinstance(outputs, int) else outputs
        known = [self.constants[slot] for slot in inputs]
        if any(value is None for value in known):
            self.steps.append(_Step(function, tuple(inputs), outputs))
            return slots
        found = function(*known)
        for slot, value in zip(slots, [found] if isinstance(outputs, int) else found, strict=True):
            self.constants[slot] = value
        return slots


def _keeps_type(equation: Equation) -> bool:
    return bool(equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype)


def _longest_axis_innermost(function: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Any]:
    """An elementwise function, turned round if its last axis is short. NumPy's loop over that would be slow."""
    if math.prod(shape) < _MANY or shape[-1] >= _SHORT:
        return function
    order = np.argsort(shape, kind="stable").tolist()
    back = np.argsort(order).tolist()
    return lambda *inputs: function(*[x.transpose(order) if x.ndim else x for x in inputs]).transpose(back)


def _branches(equation: Equation) -> Callable[..., Any]:
    branches = list(map(Program, equation.params["branches"]))
    return lambda which, *inputs: branches[min(max(int(which), 0), len(branches) - 1)](*inputs)


def _branch_for_cpu(equation: Equation) -> Callable[..., Any]:
    """The number of the branch to take, where JAX has one for each kind of device."""
    suits = [platforms is None or "cpu" in platforms for platforms in equation.params["platforms"]]
    return lambda: np.int32(suits.index(True))


def _while_loop(equation: Equation) -> Callable[..., Any]:
    goes_on = Program(equation.params["cond_jaxpr"])
    turn = Program(equation.params["body_jaxpr"])
    test_end = equation.params["cond_nconsts"]
    body_end = test_end + equation.params["body_nconsts"]

    def loop(*inputs: Any) -> Sequence[Any]:
        state: Sequence[Any] = inputs[body_end:]
        while (is_running := goes_on(*inputs[:test_end], *state)[0]).any():
            turned = turn(*inputs[test_end:body_end], *state)
            # Under vmap each element stops by itself.
            state = turned if is_running.all() else list(map(partial(_where_running, is_running), turned, state))
        return state

    return loop


def _where_running(is_running: Any, turned: Any, before: Any) -> Any:
    return np.where(is_running.reshape(is_running.shape + (1,) * (turned.ndim - is_running.ndim)), turned, before)


def _scan(equation: Equation) -> Callable[..., Any]:
    turn = Program(equation.params["jaxpr"])
    if "ft_in" in equation.params:  # newer releases of JAX keep the inputs in groups
        constant_count, state_count, _ = map(len, equation.params["ft_in"].unpack())
    else:
        constant_count = equation.params["num_consts"]
        state_count = equation.params["num_carry"]
    order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]

    def scan(*inputs: Any) -> list[Any]:
        state = inputs[constant_count : constant_count + state_count]
        scanned = inputs[constant_count + state_count :]
        stacks = [np.empty(variable.aval.shape, numpy_dtype(variable)) for variable in equation.outvars[state_count:]]
        for index in order:
            results = turn(*inputs[:constant_count], *state, *[values[index] for values in scanned])
            state = tuple(results[:state_count])
            for stack, value in zip(stacks, results[state_count:], strict=True):
                stack[index] = value
        return [*state, *stacks]

    return scan


_RULES: dict[str, Rule] = {
    **_arrays.RULES,
    **_indexing.RULES,
    **_linear_algebra.RULES,
    **_random.RULES,
    "cond": _branches,
    "platform_index": _branch_for_cpu,
    "scan": _scan,
    "while": _while_loop,
}
