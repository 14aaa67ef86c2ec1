"""``jit`` for the analyst's layer, where compiling often takes longer than running."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# On CPU these halve the time to compile and cost no measurable speed. XLA's options change between releases.
_CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@cache
def _known(name: str) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: _CPU_OPTIONS[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def compiler_options() -> dict[str, Any]:
    """Ours, unless the user has asked JAX for less optimisation still."""
    if jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    return {name: value for name, value in _CPU_OPTIONS.items() if _known(name)}


def host_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Like ``jax.jit``, for a function that is called from the host and never under a transform."""
    compiled = cache(lambda **chosen: jax.jit(function, compiler_options=chosen, **options))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(**compiler_options())(*arguments)

    return call
