"""Competing risks by cause-specific hazards (Prentice et al. 1978). The likelihood is a product over the causes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import InputError
from ...data._events import Events
from ...data._lifetimes import Lifetimes
from ...data._pytree import record, static
from .. import _findings as findings
from .._members import member_params, of_members
from .._model import Model, parts
from .._parts import Likelihood, Params, Parts, Summary


@record
class Spec:
    models: tuple[Model, ...]
    causes: tuple[str, ...] = static()  # none, while one model stands for every cause


class Competing(Model):
    """A hazard for each cause, with change points of its own. ``fit`` adds it to data that have a ``cause``.

    Parameters are named as in ``"relapse.rate"``. The curves are those of all causes together. See docs/causes.md.

    Args:
        model: One model for every cause, or a mapping from each cause to its own.

    >>> both = Competing({"wear": StepHazard(0), "leak": StepHazard(0)})
    >>> both.cumulative_hazard({"wear.rate": [0.25], "leak.rate": [0.5]}, 2.0).item()
    1.5
    """

    def __init__(self, model: Model | Mapping[Any, Model]) -> None:
        by_cause = model if isinstance(model, Mapping) else {}
        models = tuple(by_cause.values()) or (model,)
        for one in models:
            if isinstance(one, Competing) or parts(one).data_type is Events:
                raise InputError("Each cause needs a model of lifetimes, such as StepHazard().")
        if len({parts(one).likelihood.by_arm for one in models}) > 1:  # type: ignore[arg-type]
            raise InputError("TwoArm must be the model of every cause or of none. Give the arm as a covariate.")
        self._set(_spec=Spec(models, tuple(map(str, by_cause))))  # type: ignore[arg-type]

    def _by_cause(self) -> dict[str, Model]:
        if not self._spec.causes:
            raise InputError("The causes are not known yet. Give Competing a mapping from each cause to its model.")
        return dict(zip(self._spec.causes, self._spec.models, strict=True))

    def _with_members(self, change: Callable[[Model], Model]) -> Self:
        return self._with(replace(self._spec, models=tuple(map(change, self._spec.models))))

    def _likelihood(self) -> Likelihood:
        each = {cause: model._likelihood() for cause, model in self._by_cause().items()}
        total = of_members(each, lambda params, values: reduce(jnp.add, values))
        return total._replace(stepped=all(one.stepped for one in each.values()))

    def _parts(self) -> Parts:
        spec = self._spec
        first = parts(spec.models[0])
        return Parts(
            self._likelihood() if spec.causes else first.likelihood,
            lambda: {"model": self._by_cause() if spec.causes else spec.models[0]},
            _refuse,
            _refuse,
            Summary(
                lambda *_: {},
                lambda rows: findings.Findings([findings.Causes()], []),
                lambda *_: {},
            ),
            not_wrappable="Put Competing outermost, as in Competing(Frailty(model)).",
            proper=all(parts(model).proper for model in spec.models),
            covariates=True,
            about_covariates=any(parts(model).about_covariates for model in spec.models),
        )

    def log_likelihood(self, params: Params, data: Lifetimes | Events) -> Array:
        """The sum over the causes of each one's log likelihood, in which the others count as censoring."""
        each = split_by_cause(self, data)
        assert each is not None
        return sum(model.log_likelihood(params_of(params, cause), own) for cause, (model, own) in each.items())  # type: ignore[return-value]

    def simulate(self, key: Array, params: Params, n: int, censor_at: Any = None, **options: Any) -> Lifetimes:
        """Draw ``n`` lifetimes with their causes: each is the first of one lifetime for each cause.

        ``censor_at`` and the ``options``, such as ``entry`` and ``covariates``, are those of the models' ``simulate``.
        The times are exact.
        """
        if unsuited := {"resolution", "inspections"} & set(options):
            raise InputError(f"Causes are drawn with exact times. Leave out `{unsuited.pop()}`.")
        by_cause = self._by_cause()
        keys = jax.random.split(key, len(by_cause))
        each = [
            model.simulate(keys[number], params_of(params, cause), n, censor_at, **options)  # type: ignore[attr-defined]
            for number, (cause, model) in enumerate(by_cause.items())
        ]
        times = jnp.stack([jnp.where(one.event > 0, one.time, jnp.inf) for one in each])
        failed = 1.0 * jnp.isfinite(times).any(axis=0)
        time = jnp.stack([one.time for one in each]).min(axis=0)
        first = each[0]._replace(time=time, event=failed, cause=failed * (times.argmin(axis=0) + 1))
        return first._labelled(causes=tuple(by_cause))


def _refuse(*_: Any) -> NoReturn:
    raise InputError("This works on one cause at a time. Give that cause's model, and data.for_cause(name).")


def params_of(params: Any, cause: str) -> Params:
    """One cause's parameters."""
    own = member_params(params, cause) if hasattr(params, "items") else {}
    if not own:
        raise InputError(f"The parameters hold none for the cause {cause!r}. Name them as in '{cause}.rate'.")
    return own


def split_by_cause(model: Model, data: Any) -> dict[str, tuple[Model, Lifetimes]] | None:
    """Each cause with its model and its data; or None, where neither the model nor the data have causes."""
    parts(model)
    if getattr(data, "cause", None) is None:
        if isinstance(model, Competing):
            raise InputError("Competing needs data that have a `cause`. Name the column of outcomes with it.")
        return None
    if data._population is not None:
        raise InputError("A life table stands for the other causes of death. Give `cause` or `life_table`, not both.")
    spec = (model if isinstance(model, Competing) else Competing(model))._spec
    if spec.causes and set(spec.causes) != set(data.causes):
        raise InputError(
            f"The data's causes are {', '.join(data.causes)}. Give Competing a model for each, and no other."
        )
    if clash := [name for name in data.causes if any(other.startswith(f"{name}.") for other in data.causes)]:
        raise InputError(f"Another cause's name begins with '{clash[0]}.', so their parameters would mix. Rename it.")
    models = dict(
        zip(spec.causes or data.causes, np.resize(np.arange(len(spec.models)), len(data.causes)), strict=True)
    )
    return {cause: (spec.models[models[cause]], data.for_cause(cause)) for cause in data.causes}
