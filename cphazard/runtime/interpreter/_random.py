"""The rules of JAX's default random generator, bit for bit.

It is Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".
A key and a counter are each two words of 32 bits, which are held here as one number.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._rules import Equation, NoRule, Rule, is_key, plain, result_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_WORD = np.uint64(32)


def joined(words: Any) -> Any:
    """Pairs of words on a last axis, as one number each."""
    return _joined(words[..., 0], words[..., 1])


def apart(numbers: Any) -> Any:
    """The inverse of ``joined``."""
    return np.stack(_words(numbers), axis=-1)


def _joined(high: Any, low: Any) -> Any:
    return high.astype(np.uint64) << _WORD | low.astype(np.uint64)


def _words(numbers: Any) -> tuple[Any, Any]:
    return (numbers >> _WORD).astype(np.uint32), numbers.astype(np.uint32)


def _threefry(key: Any, counter: Any) -> Any:
    key_high, key_low = _words(key)
    schedule = (key_high, key_low, key_high ^ key_low ^ _PARITY)
    high, low = _words(counter)
    high = high + key_high
    low = low + key_low
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            high += low
            low = (low << np.uint32(rotation) | low >> np.uint32(32 - rotation)) ^ high
        high += schedule[(group + 1) % 3]
        low += schedule[(group + 2) % 3] + np.uint32(group + 1)
    return _joined(high, low)


def _counted(equation: Equation) -> Callable[..., Any]:
    """For each key, its numbers at the counters 0, 1, 2, ..., in the shape that the equation asks for."""
    shape = tuple(equation.params["shape"])
    counters = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    return lambda key: _threefry(key.reshape(key.shape + (1,) * len(shape)), counters)


def _bits(equation: Equation) -> Callable[..., Any]:
    counted = _counted(equation)
    dtype = result_dtype(equation)
    return counted if dtype.itemsize == 8 else lambda key: np.bitwise_xor(*_words(counted(key))).astype(dtype)


def _seed(equation: Equation) -> Callable[..., Any]:
    unsigned = np.dtype(f"u{equation.invars[0].aval.dtype.itemsize}")
    return lambda seed: seed.astype(unsigned).astype(np.uint64)


def _only_threefry(rule: Rule) -> Rule:
    def checked(equation: Equation) -> Callable[..., Any]:
        dtypes = [variable.aval.dtype for variable in (*equation.invars, *equation.outvars)]
        is_threefry = all(str(dtype) == "key<fry>" for dtype in dtypes if is_key(dtype))
        if not is_threefry or not jax.config.values.get("jax_threefry_partitionable", True):
            raise NoRule("a random generator other than the default one")
        return rule(equation)

    return checked


_RULES: dict[str, Rule] = {
    "random_bits": _bits,
    "random_fold_in": plain(lambda key, number: _threefry(key, number.astype(np.uint64))),
    "random_seed": _seed,
    "random_split": _counted,
    "random_unwrap": plain(apart),
    "random_wrap": plain(joined),
}
RULES = {name: _only_threefry(rule) for name, rule in _RULES.items()}
