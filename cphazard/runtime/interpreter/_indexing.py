"""The rules of reading and writing at computed places.

A gather reads one *window* of its operand for each start in a batch. A scatter writes to the same places. As in XLA, a
start that would put a window past the edge is moved back inside, or else that window is left out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._rules import Equation, Rule, result_dtype, result_shape


class _Windows(NamedTuple):
    """Which windows an array of starts stands for."""

    operand_shape: tuple[int, ...]
    sizes: tuple[int, ...]
    started_axes: tuple[int, ...]  # of the operand: one for each entry of a start
    paired_axes: dict[int, int]  # those of the operand that run with an axis of the batch
    window_axes: tuple[int, ...]  # of the result; the others are those of the batch
    shape: tuple[int, ...]  # of the result

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.shape) if axis not in self.window_axes)

    @property
    def last_starts(self) -> np.ndarray:
        return np.array([self.operand_shape[axis] - self.sizes[axis] for axis in self.started_axes], int)

    def reader(self) -> Callable[[Any, Any], Any]:
        """The function that reads the windows, given the operand and the starts."""
        if not math.prod(self.shape):
            return lambda operand, starts: np.zeros(self.shape, operand.dtype)
        if (axis := self._taken_axis()) is not None:
            return lambda operand, starts: operand.take(starts[..., 0], axis, mode="clip").reshape(self.shape)
        batch_shape = self.batch_shape
        last_starts = self.last_starts
        counting = np.indices(batch_shape, sparse=True)
        fixed: list[Any] = [0] * len(self.operand_shape)
        for operand_axis, batch_axis in self.paired_axes.items():
            fixed[operand_axis] = counting[batch_axis]
        batch_first = (*batch_shape, *(self.shape[axis] for axis in self.window_axes))
        old_axes = [axis for axis in range(len(self.shape)) if axis not in self.window_axes] + list(self.window_axes)
        order = np.argsort(old_axes).tolist()
        has_one_entry = math.prod(self.sizes) == 1

        def read(operand: Any, starts: Any) -> Any:
            inside = np.minimum(np.maximum(starts, 0), last_starts)
            index = fixed.copy()
            for entry, operand_axis in enumerate(self.started_axes):
                index[operand_axis] = inside[..., entry]
            windows = operand if has_one_entry else sliding_window_view(operand, self.sizes)
            return windows[tuple(index)].reshape(batch_first).transpose(order)

        return read

    def _taken_axis(self) -> int | None:
        """The axis along which ``take`` reads the windows, where it can. That is far quicker."""
        if len(self.started_axes) != 1 or self.paired_axes:
            return None
        (axis,) = self.started_axes
        before = self.operand_shape[:axis]
        after = self.operand_shape[axis + 1 :]
        batch_axes = [place for place in range(len(self.shape)) if place not in self.window_axes]
        is_together = not batch_axes or batch_axes[-1] - batch_axes[0] == len(batch_axes) - 1
        is_in_place = not batch_axes or math.prod(self.shape[: batch_axes[0]]) == math.prod(before)
        return axis if self.sizes == (*before, 1, *after) and is_together and is_in_place else None

    def outside(self, starts: Any) -> Any:
        """For each entry of the result, whether its window reaches past an edge; None if no window does."""
        is_outside = (starts < 0) | (starts > self.last_starts)
        return np.expand_dims(is_outside.any(axis=-1), self.window_axes) if is_outside.any() else None


def _gather(equation: Equation) -> Callable[..., Any]:
    axes = equation.params["dimension_numbers"]
    windows = _Windows(
        operand_shape=equation.invars[0].aval.shape,
        sizes=tuple(equation.params["slice_sizes"]),
        started_axes=axes.start_index_map,
        paired_axes=dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)),
        window_axes=axes.offset_dims,
        shape=result_shape(equation),
    )
    read = windows.reader()
    if equation.params["mode"].name != "FILL_OR_DROP":
        return read
    fill = np.asarray(equation.params["fill_value"], result_dtype(equation))

    def read_or_fill(operand: Any, starts: Any) -> Any:
        outside = windows.outside(starts)
        return read(operand, starts) if outside is None else np.where(outside, fill, read(operand, starts))

    return read_or_fill


def _scatter(operation: np.ufunc | None) -> Rule:
    """The rule of a scatter that combines by this operation, or else overwrites."""

    def rule(equation: Equation) -> Callable[..., Any]:
        axes = equation.params["dimension_numbers"]
        operand_shape, _, update_shape = (variable.aval.shape for variable in equation.invars)
        single_axes = (*axes.inserted_window_dims, *axes.operand_batching_dims)
        window_sizes = iter(update_shape[axis] for axis in axes.update_window_dims)
        windows = _Windows(
            operand_shape=operand_shape,
            sizes=tuple(1 if axis in single_axes else next(window_sizes) for axis in range(len(operand_shape))),
            started_axes=axes.scatter_dims_to_operand_dims,
            paired_axes=dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)),
            window_axes=axes.update_window_dims,
            shape=update_shape,
        )
        read = windows.reader()
        every_place = np.arange(math.prod(operand_shape)).reshape(operand_shape)
        drops = equation.params["mode"].name != "CLIP"

        def scatter(operand: Any, starts: Any, updates: Any) -> Any:
            places = read(every_place, starts)
            if drops and (outside := windows.outside(starts)) is not None:
                inside = np.broadcast_to(~outside, update_shape)
                places = places[inside]
                updates = updates[inside]
            written = operand.flatten()
            if operation is None:
                written[places.ravel()] = updates.ravel()
            else:
                operation.at(written, places.ravel(), updates.ravel())
            return written.reshape(operand_shape)

        return scatter

    return rule


def _window(starts: tuple[Any, ...], sizes: tuple[int, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    inside = [min(max(int(start), 0), whole - size) for start, size, whole in zip(starts, sizes, shape, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(inside, sizes, strict=True))


def _read_window(equation: Equation) -> Callable[..., Any]:
    sizes = result_shape(equation)
    return lambda operand, *starts: operand[_window(starts, sizes, operand.shape)]


def _write_window(equation: Equation) -> Callable[..., Any]:
    def write(operand: Any, update: Any, *starts: Any) -> Any:
        written = np.array(operand)
        written[_window(starts, update.shape, operand.shape)] = update
        return written

    return write


RULES: dict[str, Rule] = {
    "dynamic_slice": _read_window,
    "dynamic_update_slice": _write_window,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
    "scatter-mul": _scatter(np.multiply),
}
