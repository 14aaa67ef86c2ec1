"""The JAX layer on data with several causes. Their posteriors are independent, so each cause is a call of its own."""

import inspect
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..models._members import prefixed
from ..models._parts import Params
from ..models.competing._model import params_of, split_by_cause

_Function = TypeVar("_Function", bound=Callable[..., Any])


def for_each_cause(join: Callable[[dict[str, Any]], Any]) -> Callable[[_Function], _Function]:
    """Lets a function of a ``model`` and ``data`` take several causes. ``join`` makes one result of theirs."""

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)

        @wraps(function)
        def dispatched(*arguments: Any, **keywords: Any) -> Any:
            given = signature.bind(*arguments, **keywords).arguments
            each = split_by_cause(given["model"], given.get("data"))
            if each is None:
                return function(*arguments, **keywords)
            results = {}
            for number, (cause, (model, data)) in enumerate(each.items()):
                own: dict[str, Any] = {"model": model, "data": data}
                own |= {
                    name: params_of(given[name], cause) for name in ("params", "init") if given.get(name) is not None
                }
                own |= {"key": jax.random.fold_in(given["key"], number)} if "key" in given else {}
                results[cause] = function(**{**given, **own})
            return join(results)

        return dispatched  # type: ignore[return-value]

    return decorate


def summed(by_cause: dict[str, Any]) -> Any:
    """The sum of the causes' log densities."""
    return reduce(jnp.add, by_cause.values())


def merged(by_cause: dict[str, Params]) -> Params:
    """Their dicts as one, with prefixed names. A status and a log likelihood or evidence are also given for all."""
    whole = {name: value for cause, own in by_cause.items() for name, value in prefixed(cause, own).items()}
    for name, join in (("status", jnp.maximum), ("log_evidence", jnp.add), ("log_likelihood", jnp.add)):
        if all(name in own for own in by_cause.values()):
            whole[name] = reduce(join, (own[name] for own in by_cause.values()))
    return whole
