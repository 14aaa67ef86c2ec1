"""The public face of every model. Its methods check what they are given, and call the model's own functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._catalogue import name_of
from ..data._errors import InputError
from ..data._events import Events
from ..data._floats import copied, is_single
from ..data._labels import STRESS
from ..data._lifetimes import Lifetimes, masked
from ..data._pytree import Node, is_traced
from ..runtime._transforms import on_any_mesh
from ._guards import guarded_tau
from ._likelihood import batch_shape, checked, gathered, row_inputs, total
from ._parts import Curve, Likelihood, Params, Parts
from ._priors import NumPyroPrior
from ._regression import marked


class Hazard(Node, ABC):
    """A hazard curve indexed by parameters. It gives a likelihood."""

    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    def hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """The hazard h(t). ``x`` holds covariates on its last axis, or the arm; the default is 0."""
        return _evaluate(self._likelihood(), self._likelihood().hazard, params, t, x)

    def cumulative_hazard(self, params: Params, t: Any, x: Any = None) -> Array:
        """H(t), the integral of the hazard from 0 to t, for the same ``x``."""
        return _evaluate(self._likelihood(), self._likelihood().cumulative, params, t, x)

    def log_likelihood(self, params: Params, data: Lifetimes | Events) -> Array:
        """The sum over rows of weight * (event * log h(time) - H(time) + H(entry)).

        Never follow its gradient in ``tau``, which misses the jump at every event: see ``marginal_log_likelihood``.
        """
        if isinstance(data, Lifetimes | Events) and (unread := _structure_in(data)):
            raise InputError(f"The data have `{unread[0]}`, which this model does not read. Wrap it in {unread[1]}.")
        x = row_inputs(self._likelihood(), data) if isinstance(data, Lifetimes) else data.covariates
        return self._log_likelihood(params, data, x)

    def _log_likelihood(self, params: Params, data: Lifetimes | Events, x: Any) -> Array:
        """The same, with the parameters checked against an ``x`` like that of the rows."""
        likelihood = self._likelihood()

        def of_data(params: Params, data: Lifetimes | Events) -> Array:
            return total(likelihood, params, masked(data._as_lifetimes())[0])

        return on_any_mesh(of_data)(guarded_tau(likelihood, one_set(self, params, x), data), data)


class Model(Hazard):
    """A hazard with ways to fit it. ``_spec`` is a pytree of its settings and priors."""

    _spec: Any

    @abstractmethod
    def _parts(self) -> Parts: ...

    def _with(self, spec: Any) -> Self:
        return self._replace(_spec=spec)

    def _with_snapshots(self) -> Self:
        """The model with a snapshot in place of each function of the user's. Most models have none."""
        return self._with_members(lambda member: member._with_snapshots()) or self

    def _with_members(self, change: "Callable[[Model], Model]") -> Self | None:
        """For a model that is made of several: the same with each of them changed."""
        return None

    def _widened(self, width: float) -> Self:
        """For the candidates of ``analyse``: the model whose priors of a change are spread so many times as wide."""
        return self._with(self._spec.widened(width))

    def _with_names(self, old: tuple[str, ...], new: tuple[str, ...]) -> Self:
        """The model for covariates that have been renamed."""
        if (members := self._with_members(lambda member: member._with_names(old, new))) is not None:
            return members
        wanted = getattr(self._spec, "varying", False)  # the one setting that can name covariates
        if isinstance(wanted, bool) or not wanted:
            return self
        return self._with(replace(self._spec, varying=tuple(compress(new, marked(wanted, old)))))

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        given = ", ".join(f"{name}={value!r}" for name, value in self._parts().arguments().items() if value is not None)
        return f"{type(self).__name__}({given})"


def _structure_in(data: Lifetimes | Events) -> tuple[str, str] | None:
    """An argument of the data that only a wrapper reads, and that wrapper."""
    wrappers = {
        "cause": ("cause", "Competing"),
        "stratum": ("strata", "Stratified"),
        "cluster": ("cluster", "Frailty"),
        "_population": ("life_table", "Background"),
    }
    if data._labels.places(STRESS):
        return "stress", "Accelerated"
    return next((names for leaf, names in wrappers.items() if getattr(data, leaf, None) is not None), None)


def parts(model: Any) -> Parts:
    """The one way in to a model, for every other layer."""
    if not isinstance(model, Model):
        raise InputError(f"The model is {model!r}. Give a model object, such as cphazard.StepHazard().")
    return model._parts()


def as_of_now(model: Model) -> Model:
    """The model with the user's own code identified by what it computes now, so that no stale program serves it.

    Every entry point calls this before it compiles. It changes nothing in a model that it has returned.
    """
    parts(model)  # refuses what is no model

    def is_distribution(node: Any) -> bool:
        return isinstance(node, NumPyroPrior)

    def identified(node: Any) -> Any:
        return node.identified() if is_distribution(node) else node

    if any(map(is_distribution, jax.tree.leaves(model, is_leaf=is_distribution))):
        model = jax.tree.map(identified, model, is_leaf=is_distribution)
    return copied(model._with_snapshots())


def rows_for(model: Model, data: Any) -> Lifetimes:
    """The data as rows, refused if they are not of a kind that the model takes."""
    offered = parts(model)
    name = name_of(model)
    if not isinstance(data, offered.data_type) or not isinstance(data, Lifetimes | Events):
        kind = getattr(offered.data_type, "__name__", "Lifetimes")
        raise InputError(
            f"{type(model).__name__} needs {kind}, not {type(data).__name__}. Build them with cphazard.{kind} or "
            f"cphazard.read_{kind.lower()}."
        )
    if data.weight.ndim != 1:
        raise InputError("The data have more than one axis. Map over stacked data sets with jax.vmap.")
    rows = on_any_mesh(lambda data: data._as_lifetimes())(data) if is_traced(data) else data._as_lifetimes()
    if rows.cause is not None and model._with_members(lambda member: member) is None:
        raise InputError("This works on one cause at a time. Give data.for_cause(name).")
    if rows.covariates is not None and not offered.covariates:
        raise InputError(f"The {name} model has no covariates of its own. Drop them, or wrap it in Regression.")
    if rows.group is not None and not offered.likelihood.by_arm:
        raise InputError(f"The {name} model has no groups. Use `TwoArm`, or give the column as a covariate.")
    if rows.group is None and offered.likelihood.by_arm:
        raise InputError(f"The {name} model needs each row's arm. Name its column with `group`.")
    return copied(rows) if is_single() else rows


def sized(model: Model, rows: Lifetimes, at: np.ndarray | None = None) -> Model:
    """The model with any array capacities set for these concrete data, and for curves at the times ``at``."""
    resize = parts(model).sized
    return model if resize is None else resize(rows, np.zeros(0) if at is None else at)


def unlabelled(model: Model, rows: Lifetimes) -> tuple[Model, Lifetimes]:
    """The model and the rows with covariates known by their places, and no label that is only for the reader.

    Labels are part of what identifies a program, so each new name would be compiled anew.
    """
    names = rows.covariate_names
    by_place = tuple(f"x{place}" for place in range(len(names)))
    return model._with_names(names, by_place), rows._replace(_labels=rows._labels.for_programs(by_place))


def one_set(model: Hazard, params: Any, x: Any) -> Params:
    """One set of the model's parameters as arrays, checked against each other and against ``x``."""
    likelihood = model._likelihood()
    return checked(likelihood, gathered(likelihood, params), x)


def _evaluate(likelihood: Likelihood, curve: Curve, params: Any, t: Any, x: Any) -> Array:
    """The curve at ``t``. Stacked parameters broadcast against ``t``."""
    params = gathered(likelihood, params)
    t = jnp.asarray(t, float)
    x = None if x is None else jnp.asarray(x, float)
    batch = batch_shape(likelihood, params)
    if not batch or x is not None or any(array.shape[: len(batch)] != batch for array in params.values()):
        return on_any_mesh(curve)(checked(likelihood, params, x), t, x)
    shape = jnp.broadcast_shapes(batch, t.shape)
    set_of_each_time = np.broadcast_to(np.arange(np.prod(batch)).reshape(batch), shape).ravel()
    params_by_time = {
        name: array.reshape(np.prod(batch), *array.shape[len(batch) :])[set_of_each_time]
        for name, array in params.items()
    }
    values = jax.vmap(partial(_evaluate, likelihood, curve, x=None))(params_by_time, jnp.broadcast_to(t, shape).ravel())
    return values.reshape(shape)
