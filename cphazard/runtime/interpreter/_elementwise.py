"""The rules of operations that work element by element. They broadcast, as NumPy's do."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._rules import Equation, Rule, plain, result_dtype

_AS_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asinh": np.arcsinh,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "cosh": np.cosh,
    "eq": np.equal,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "nextafter": np.nextafter,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "sign": np.sign,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}
_IN_SCIPY = {
    "digamma": "digamma",
    "erf": "erf",
    "erf_inv": "erfinv",
    "erfc": "erfc",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "lgamma": "gammaln",
}


def _special_function(equation: Equation) -> Callable[..., Any]:
    from scipy import special

    return getattr(special, _IN_SCIPY[equation.primitive.name])


def _divide(equation: Equation) -> Callable[..., Any]:
    """Division, which for whole numbers rounds towards zero."""
    if result_dtype(equation).kind == "f":
        return np.divide
    return lambda dividend, divisor: (dividend - np.fmod(dividend, divisor)) // divisor


def _integer_power(equation: Equation) -> Callable[..., Any]:
    exponent = equation.params["y"]
    return lambda base: base**exponent


def _round(equation: Equation) -> Callable[..., Any]:
    if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _convert(equation: Equation) -> Callable[..., Any]:
    """A change of type. A float that no integer holds becomes the nearest one, and NaN becomes 0."""
    dtype = result_dtype(equation)
    if dtype.kind not in "iu" or equation.invars[0].aval.dtype.kind != "f":
        return lambda x: x.astype(dtype, copy=False)
    limits = np.iinfo(dtype)

    def saturated(x: Any) -> Any:
        inside = np.where(x > limits.min, x, np.where(np.isnan(x), 0, limits.min)).astype(dtype)
        return np.where(x >= limits.max, dtype.type(limits.max), inside)

    return saturated


def _select(which: Any, *cases: Any) -> Any:
    """The case that ``which`` numbers."""
    if which.ndim == 0 and all(case.shape == cases[0].shape for case in cases):
        return cases[int(which)]
    if which.dtype == bool:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _shift_right(equation: Equation) -> Callable[..., Any]:
    """A shift that fills up with zeros, whatever the sign."""
    dtype = result_dtype(equation)
    unsigned = np.dtype(f"u{dtype.itemsize}")
    return lambda x, by: np.right_shift(x.astype(unsigned), by.astype(unsigned)).astype(dtype)


def _same_bits(equation: Equation) -> Callable[..., Any]:
    dtype = result_dtype(equation)
    return lambda x: np.asarray(x).view(dtype)


def _less_in_total_order(first: Any, second: Any) -> Any:
    """The order of a sort, in which NaN comes last."""
    return (first < second) | ((second != second) & (first == first))


RULES: dict[str, Rule] = {
    **{name: plain(function) for name, function in _AS_IN_NUMPY.items()},
    **dict.fromkeys(_IN_SCIPY, _special_function),
    "bitcast_convert_type": _same_bits,
    "clamp": plain(lambda low, x, high: np.minimum(np.maximum(x, low), high)),
    "convert_element_type": _convert,
    "div": _divide,
    "integer_pow": _integer_power,
    "le_to": plain(lambda first, second: ~_less_in_total_order(second, first)),
    "logistic": plain(lambda x: 1 / (1 + np.exp(-x))),
    "lt_to": plain(_less_in_total_order),
    "round": _round,
    "rsqrt": plain(lambda x: 1 / np.sqrt(x)),
    "select_n": plain(_select),
    "shift_left": plain(np.left_shift),
    "shift_right_logical": _shift_right,
}
