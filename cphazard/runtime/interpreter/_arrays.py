"""The rules of operations that rearrange an array, or work along its axes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._rules import Equation, NoRule, Rule, result_dtype, result_shape


def _reshape(equation: Equation) -> Callable[..., Any]:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        raise NoRule("a reshape that transposes")
    shape = result_shape(equation)
    return lambda x: x.reshape(shape)


def _transpose(equation: Equation) -> Callable[..., Any]:
    axes = equation.params["permutation"]
    return lambda x: x.transpose(axes)


def _reverse(equation: Equation) -> Callable[..., Any]:
    axes = equation.params["dimensions"]
    return lambda x: np.flip(x, axes)


def _slice(equation: Equation) -> Callable[..., Any]:
    starts = equation.params["start_indices"]
    strides = equation.params["strides"] or [1] * len(starts)
    index = tuple(map(slice, starts, equation.params["limit_indices"], strides))
    return lambda x: x[index]


def _concatenate(equation: Equation) -> Callable[..., Any]:
    axis = equation.params["dimension"]
    return lambda *pieces: np.concatenate(pieces, axis)


def _stack(equation: Equation) -> Callable[..., Any]:
    axis = equation.params["axis"]
    return lambda *pieces: np.stack(pieces, axis)


def _unstack(equation: Equation) -> Callable[..., Any]:
    axis = equation.params["axis"]
    return lambda x: list(np.moveaxis(x, axis, 0))


def _split(equation: Equation) -> Callable[..., Any]:
    cuts = np.cumsum(equation.params["sizes"])[:-1]
    axis = equation.params["axis"]
    return lambda x: np.split(x, cuts, axis)


def _tile(equation: Equation) -> Callable[..., Any]:
    repeats = equation.params["reps"]
    return lambda x: np.tile(x, repeats)


def _pad(equation: Equation) -> Callable[..., Any]:
    """Padding before, after and between the entries. A negative amount crops."""
    padded_shape = []
    filled = []
    kept = []
    for size, (before, after, between) in zip(
        equation.invars[0].aval.shape, equation.params["padding_config"], strict=True
    ):
        spread = size + max(size - 1, 0) * between
        start = max(before, 0)
        padded_shape.append(start + spread + max(after, 0))
        filled.append(slice(start, start + spread, between + 1))
        kept.append(slice(start - before, start + spread + after))

    def pad(x: Any, value: Any) -> Any:
        padded = np.full(padded_shape, value, x.dtype)
        padded[tuple(filled)] = x
        return padded[tuple(kept)]

    return pad


def _iota(equation: Equation) -> Callable[..., Any]:
    shape = result_shape(equation)
    counting = np.indices(shape, result_dtype(equation), sparse=True)[equation.params["dimension"]]
    return lambda: np.broadcast_to(counting, shape)


def _reduction(operation: np.ufunc, of_nothing: float | None = None) -> Rule:
    """The rule of a reduction. ``of_nothing`` is its value over no floats, where NumPy has none."""

    def rule(equation: Equation) -> Callable[..., Any]:
        axes = tuple(equation.params["axes"])
        dtype = result_dtype(equation)
        options: dict[str, Any] = {} if of_nothing is None or dtype.kind != "f" else {"initial": of_nothing}
        return lambda x: operation.reduce(x, axes, dtype, **options)

    return rule


def _place_of(extreme: Callable[..., Any]) -> Rule:
    def rule(equation: Equation) -> Callable[..., Any]:
        (axis,) = equation.params["axes"]
        dtype = result_dtype(equation)
        return lambda x: extreme(x, axis).astype(dtype)

    return rule


def _running(operation: np.ufunc) -> Rule:
    def rule(equation: Equation) -> Callable[..., Any]:
        axis = equation.params["axis"]
        dtype = result_dtype(equation)
        if equation.params["reverse"]:
            return lambda x: np.flip(operation.accumulate(np.flip(x, axis), axis, dtype), axis)
        return lambda x: operation.accumulate(x, axis, dtype)

    return rule


def _sort(equation: Equation) -> Callable[..., Any]:
    axis = equation.params["dimension"]
    keys = equation.params["num_keys"]

    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return sort


RULES: dict[str, Rule] = {
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "concatenate": _concatenate,
    "cumlogsumexp": _running(np.logaddexp),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "cumprod": _running(np.multiply),
    "cumsum": _running(np.add),
    "iota": _iota,
    "pad": _pad,
    "reduce_and": _reduction(np.logical_and),
    "reduce_max": _reduction(np.maximum, -np.inf),
    "reduce_min": _reduction(np.minimum, np.inf),
    "reduce_or": _reduction(np.logical_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
