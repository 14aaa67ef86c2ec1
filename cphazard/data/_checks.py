"""Checks of concrete data. Each error names the row, the column and the remedy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ._errors import InputError
from ._pytree import array_module, as_floats, is_traced
from ._rounding import SLACK

MAX_ROWS = 20_000_000
_MOST_RISK = 300  # in logs: past it a sum of squared risks leaves the range of floating point
_NOT_NEGATIVE = "It must be a finite number, not negative: correct or remove the row."


def numbers(name: str, values: Any) -> Any:
    """``values`` as floats, or an error that says what they are instead."""
    if getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(f"{name} holds dates or timedeltas. Use read_lifetimes, which gives them a unit.")
    try:
        return as_floats(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers only. Use read_lifetimes for text, codes and categories.") from None


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) or (hasattr(value, "dtype") and np.ndim(value) == 0)


def check_positive(name: str, value: Any, below: float = np.inf, closed: bool = False) -> Any:
    """The number, if it lies above 0 and under ``below``, or with ``closed`` at it."""
    if is_traced(value):
        return value
    # Under jit a comparison would be traced, even of an array that is known.
    number = np.asarray(value) if is_number(value) else np.nan
    if not (0 < number < below or (closed and number == below)):
        limit = f" and below {below:g}" if below < np.inf else ""
        raise InputError(f"`{name}` is {value!r}. Give a number above 0{limit}.")
    return np.float64(value)


def checked_log_risk(values: Any, shape: tuple[int, ...], each: str, weight: Any = 1.0) -> Any:
    """``values`` as log risks of this shape. ``each`` says what has one. Where ``weight`` is 0 any value will do."""
    values = numbers("log_risk", values)
    if values.shape not in ((), shape, shape[-1:]):
        raise InputError(
            f"`log_risk` has shape {values.shape}. Give one number for each {each}, in shape {shape}; or one for all."
        )
    values = array_module(values).broadcast_to(values, shape)
    if not is_traced((values, weight)):
        check_rows({"weight": np.broadcast_to(weight, shape), "log_risk": values})
    return values


def refuse_events_at_zero(rows: Any, cause: str) -> None:
    zero = np.flatnonzero((rows.time == 0) & (rows.event * rows.weight > 0))
    if zero.size:
        raise InputError(
            f"Row {zero[0] + 1} has an event at time 0. {cause}. If times were rounded, give their "
            "`resolution`; or use the step model."
        )


def check_shapes(fields: Mapping[str, Any], covariates: Any, covariate_names: Sequence[str]) -> None:
    shape = fields["time"].shape
    if not shape or not shape[-1]:
        raise InputError("The data hold no rows. Give a list or an array with at least one time.")
    if shape[-1] > MAX_ROWS:
        raise InputError(f"The data hold more than {MAX_ROWS:,} rows. Merge equal rows and give weights.")
    shapes = {name: values.shape for name, values in fields.items()}
    if covariates is not None:
        shapes["covariates"] = covariates.shape[:-1]
        if covariates.shape[-1] != len(set(covariate_names)):
            raise InputError(f"Give {covariates.shape[-1]} distinct covariate names, one for each column.")
    for name, other in shapes.items():
        if other != shape:
            raise InputError(f"{name} has shape {other} but time has {shape}. Give one value for each row.")


Where = Callable[[int], str]


def _row(position: int) -> str:
    return f"Row {position + 1}"


def _refuser(
    columns: Mapping[str, Any], names: Mapping[str, str] | None, where: Where
) -> Callable[[Any, str, str], None]:
    """A function that refuses the first bad value. ``names`` maps roles to column names, and ``where`` names a row."""
    real = columns["weight"] != 0 if "weight" in columns else np.True_

    def refuse(bad: Any, role: str, remedy: str) -> None:
        bad = bad & real
        if bad.any():
            row = int(bad.argmax())
            others = int(bad.sum()) - 1
            value = columns[role][row]
            found = "is empty" if np.isnan(value) else f"holds {value:g}"
            more = f" ({others:,} more like it)" if others else ""
            remedy += " `drop_incomplete` leaves such rows out." if np.isnan(value) and where is not _row else ""
            raise InputError(f"{where(row)}, column {(names or {}).get(role, role)!r} {found}{more}. {remedy}")

    return refuse


def check_intervals(fields: Mapping[str, Any], names: Mapping[str, str] | None = None, where: Where = _row) -> None:
    columns = {role: np.ravel(values) for role, values in fields.items()}
    refuse = _refuser(columns, names, where)
    lower = columns["lower"]
    upper = columns["upper"]
    refuse(np.isnan(lower) & np.isnan(upper), "lower", "So is the upper end: give one of them, or remove the row.")
    refuse(((lower < 0) & (lower > -np.inf)) | (lower == np.inf), "lower", _NOT_NEGATIVE)
    refuse(upper < 0, "upper", _NOT_NEGATIVE)
    refuse(upper < lower, "upper", "The upper end lies below the lower one: swap them, or correct the row.")


def check_counts(
    fields: Mapping[str, Any], stops: Any = None, names: Mapping[str, str] | None = None, where: Where = _row
) -> None:
    """Refuse bad periods.

    ``fields`` has the ``count`` and ``exposure`` of each, and with ``stops`` its start, ``edges``.
    """
    columns = {role: np.ravel(values) for role, values in fields.items()}
    refuse = _refuser(columns, names, where)
    for role, values in columns.items():
        refuse(~(np.isfinite(values) & (values >= 0)), role, _NOT_NEGATIVE)
    idle = (columns["exposure"] == 0) & (columns["count"] > 0)
    refuse(idle, "exposure", "The period has events but no exposure: correct the row.")
    if stops is not None:
        stops = np.ravel(stops)
        refuse(~((stops > columns["edges"]) & (stops < np.inf)), "edges", "The next must be later: sort the periods.")


def check_grid(
    time: Any,
    events: Any,
    resolution: float,
    rounded: str | None,
    names: Mapping[str, str] | None = None,
    where: Where = _row,
) -> None:
    """Refuse a way of recording that the times of the events contradict."""
    steps = np.ravel(time) / resolution
    refuse = _refuser({"time": np.ravel(time), "weight": np.ravel(events)}, names, where)
    remedy = f"That is no multiple of `resolution`, {resolution:g}. Give the true one, or leave it out."
    refuse(np.abs(steps - np.round(steps)) > SLACK, "time", remedy)
    if rounded == "up":
        refuse(steps < 0.5, "time", "No time is rounded up to 0. Give `rounded='down'` or `rounded='nearest'`.")


def check_rows(
    fields: Mapping[str, Any],
    covariates: Any = None,
    covariate_names: Sequence[str] = (),
    names: Mapping[str, str] | None = None,
    where: Where = _row,
) -> None:
    columns = {role: np.ravel(values) for role, values in fields.items()}
    refuse = _refuser(columns, names, where)
    for role in ("weight", "time", "entry"):
        if role in columns:
            usable = np.isfinite(columns[role]) & (columns[role] >= 0)
            refuse(~usable, role, _NOT_NEGATIVE)
    if "entry" in columns:
        late = columns["entry"] > columns["time"]
        refuse(late, "entry", "Entry comes after the row's time: correct or remove the row.")
    if "event" in columns:
        remedy = "Use 1 for an event and 0 for censoring, or name the event's code (`event_value`)."
        refuse((columns["event"] != 0) & (columns["event"] != 1), "event", remedy)
    if "log_risk" in columns:
        remedy = f"It is the log of a factor on the hazard: give a finite number from -{_MOST_RISK} to {_MOST_RISK}."
        refuse(~(np.abs(columns["log_risk"]) <= _MOST_RISK), "log_risk", remedy)
    for column, name in enumerate(covariate_names):
        columns[name] = np.ravel(covariates[..., column])
        refuse(~np.isfinite(columns[name]), name, "A covariate needs a finite value in every row.")


def check_covariates(covariates: Any, weight: Any, names: Sequence[str]) -> None:
    """Refuse a column that the baseline or the earlier columns already explain."""
    x = np.asarray(covariates)[np.asarray(weight) > 0]
    for name, column in zip(names, x.T, strict=True):
        if column.size == 0 or column.min() == column.max():
            raise InputError(f"Covariate {name!r} is constant, so it cannot be told from the baseline. Drop it.")
    scaled = (x - x.mean(axis=0)) / x.std(axis=0)
    gram = scaled.T @ scaled / len(x)
    for index in range(1, len(names)):
        fitted = np.linalg.solve(gram[:index, :index], gram[:index, index])
        if gram[index, index] - fitted @ gram[:index, index] < 1e-10:
            others = ", ".join(repr(names[earlier]) for earlier in np.flatnonzero(np.abs(fitted) > 1e-6).tolist())
            raise InputError(f"Covariate {names[index]!r} is collinear with {others}. Drop one of them.")
