"""Checks of concrete data. Each error names the row, the column and the remedy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ._errors import InputError
from ._pytree import as_floats, is_traced

MAX_ROWS = 20_000_000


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
    if is_traced(value):
        return value
    if not is_number(value) or not (0 < value < below or (closed and value == below)):
        limit = f" and below {below:g}" if below < np.inf else ""
        raise InputError(f"`{name}` is {value!r}. Give a number above 0{limit}.")
    return np.float64(value)


def refuse_events_at_zero(rows: Any, cause: str) -> None:
    zero = np.flatnonzero((rows.time == 0) & (rows.event * rows.weight > 0))
    if zero.size:
        raise InputError(
            f"Row {zero[0] + 1} has an event at time 0. {cause}. If times were rounded down, add half the "
            "rounding step to them; or use the step model."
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


def check_rows(
    fields: Mapping[str, Any],
    covariates: Any = None,
    covariate_names: Sequence[str] = (),
    names: Mapping[str, str] | None = None,
    where: Callable[[int], str] = lambda row: f"Row {row + 1}",
) -> None:
    """Refuse the first bad value. ``names`` maps roles to column names, and ``where`` names a row."""
    columns = {role: np.ravel(values) for role, values in fields.items()}
    real = columns["weight"] != 0 if "weight" in columns else np.True_

    def refuse(bad: Any, role: str, remedy: str) -> None:
        bad = bad & real
        if bad.any():
            row, others = int(bad.argmax()), int(bad.sum()) - 1
            value = columns[role][row]
            found = "is empty" if np.isnan(value) else f"holds {value:g}"
            more = f" ({others:,} more like it)" if others else ""
            raise InputError(f"{where(row)}, column {(names or {}).get(role, role)!r} {found}{more}. {remedy}")

    for role in ("weight", "time", "entry"):
        if role in columns:
            usable = np.isfinite(columns[role]) & (columns[role] >= 0)
            refuse(~usable, role, "It must be a finite number, not negative: correct or remove the row.")
    if "entry" in columns:
        late = columns["entry"] > columns["time"]
        refuse(late, "entry", "Entry comes after the row's time: correct or remove the row.")
    if "event" in columns:
        remedy = "Use 1 for an event and 0 for censoring, or name the event's code (`event_value`)."
        refuse((columns["event"] != 0) & (columns["event"] != 1), "event", remedy)
    for j, name in enumerate(covariate_names):
        columns[name] = np.ravel(covariates[..., j])
        refuse(~np.isfinite(columns[name]), name, "A covariate needs a finite value in every row.")


def check_covariates(covariates: Any, weight: Any, names: Sequence[str]) -> None:
    """Refuse a column that the baseline or the earlier columns already explain."""
    x = np.asarray(covariates)[np.asarray(weight) > 0]
    for name, column in zip(names, x.T, strict=True):
        if column.size == 0 or column.min() == column.max():
            raise InputError(f"Covariate {name!r} is constant, so it cannot be told from the baseline. Drop it.")
    scaled = (x - x.mean(axis=0)) / x.std(axis=0)
    gram = scaled.T @ scaled / len(x)
    for j in range(1, len(names)):
        fitted = np.linalg.solve(gram[:j, :j], gram[:j, j])
        if gram[j, j] - fitted @ gram[:j, j] < 1e-10:
            others = ", ".join(repr(names[k]) for k in np.flatnonzero(np.abs(fitted) > 1e-6).tolist())
            raise InputError(f"Covariate {names[j]!r} is collinear with {others}. Drop one of them.")
