"""The two laws of stress that a formula can use. Each is 0 at use conditions, and its coefficient is a log speed."""

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..data._errors import InputError

BOLTZMANN = 8.617333e-5  # electronvolts for each kelvin
ZERO_CELSIUS = 273.15
LAWS = ("arrhenius", "inverse_power")
_UNITS = {"C": ZERO_CELSIUS, "K": 0.0}


class Stress(NamedTuple):
    """One column of the design that is a law of one variable."""

    place: int
    law: str
    variable: str
    use: float
    unit: str = "C"

    def level(self, value: float) -> float:
        """The variable's value, from the column's."""
        if self.law == "inverse_power":
            return float(self.use * np.exp(value))
        zero = _UNITS[self.unit]
        return float(1 / (1 / (self.use + zero) - BOLTZMANN * value) - zero)


def _arrhenius(temperature: Any, use: float, unit: str = "C") -> Any:
    """The coefficient is the activation energy in electronvolts."""
    if unit not in _UNITS:
        raise InputError(f"The `unit` of arrhenius is {unit!r}. Give 'C' or 'K'.")
    kelvin = temperature + _UNITS[unit]
    if np.min(kelvin) <= 0 or use + _UNITS[unit] <= 0:
        raise InputError("A temperature in arrhenius is at or below absolute zero. Check the column, and the `unit`.")
    return (1 / (use + _UNITS[unit]) - 1 / kelvin) / BOLTZMANN


def _inverse_power(stress: Any, use: float) -> Any:
    """The coefficient is the exponent."""
    if np.min(stress) <= 0 or use <= 0:
        raise InputError("A stress in inverse_power is not above 0. Check the column, and `use`.")
    return np.log(stress / use)


def transforms() -> dict[str, Callable[..., Any]]:
    """The laws for formulaic. Without ``use``, use conditions are the lowest stress in the data that were fitted."""
    from formulaic.transforms import stateful_transform

    def remembering(law: Callable[..., Any]) -> Callable[..., Any]:
        def transform(values: Any, use: Any = None, _state: Any = None, **options: Any) -> Any:
            values = np.asarray(values, float)
            return law(values, _state.setdefault("use", float(values.min() if use is None else use)), **options)

        return stateful_transform(transform)

    return {"arrhenius": remembering(_arrhenius), "inverse_power": remembering(_inverse_power)}


def is_stress(column: str) -> bool:
    """Whether a column of the design is a law of stress, or a product with one."""
    return any(part.startswith(tuple(f"{law}(" for law in LAWS)) for part in column.split(":"))


def described(place: int, column: str, fitted: dict[str, list[Any]]) -> Stress | None:
    """The stress behind a column that is one law of one variable. ``fitted`` holds the values that were fitted."""
    name = next((name for name in fitted if f"`{name}`" in column), None)
    try:
        call = ast.parse(column if name is None else column.replace(f"`{name}`", "variable"), mode="eval").body
    except SyntaxError:
        return None
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) in LAWS and isinstance(call.args[0], ast.Name)):
        return None
    variable = name or call.args[0].id
    try:
        options = dict(zip(("use",), map(ast.literal_eval, call.args[1:]), strict=False))
        options |= {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except ValueError:
        return None
    use = min(fitted[variable]) if options.get("use") is None else options["use"]
    return Stress(place, ast.unparse(call.func), variable, float(use), options.get("unit", "C"))
