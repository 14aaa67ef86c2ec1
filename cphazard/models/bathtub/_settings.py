"""What the two bathtub models share as models: their arguments, their limits, and their size for given data."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...data._checks import is_number
from ...data._errors import InputError, whole_number
from ...data._lifetimes import Lifetimes
from ...data._padding import size_class
from ...data._pytree import as_floats, is_traced
from ...kernels._hamiltonian import Hamiltonian
from .._model import Model
from .._parts import Baseline, Chain, Density, Method, Parts, Stats
from .._priors import argument, number_pair, real_prior
from ..changepoint._tau import TauPrior
from ._posterior import Setup, needed_mass, prepare, with_rows
from ._prior import continuous, prior_draw
from ._spec import Spec
from ._summary import summary

EXACT_EVENTS = 6_142  # time is cubic and memory quadratic in the events
AUTO_EVENTS = 4_094
MAX_MASS = 64
MAX_LIFTED_MASS = 1024  # under a generalised process
_needed_mass = jax.jit(needed_mass)


def make_spec(
    tau: Any, process_prior: Any, breaks: Any, index: Any, coef_prior: Any, max_events: Any, max_mass: Any
) -> Spec:
    """The spec from the arguments that both models take."""
    paper = isinstance(process_prior, str) and process_prior == "paper"
    breaks = _checked_breaks(breaks)
    if breaks:
        process = _by_piece(process_prior, len(breaks) + 1)
    elif paper or process_prior is None:
        process = None
    else:
        process = number_pair("process_prior", process_prior, "c and b; or `process_breaks` for several of each")
    if process is not None and not is_traced(process) and not (np.isfinite(process) & (process > 0)).all():
        raise InputError(f"`process_prior` is {tuple(process.tolist())}. Both c and b must be positive.")
    if is_traced(index) or not is_number(index) or not 0 <= index <= 0.9:
        raise InputError(f"`process_index` is {index!r}. Give a fixed number from 0, the gamma process, to 0.9.")
    spec = Spec(
        tau=TauPrior(tau, 1),
        process=process,
        coef_prior=None if coef_prior is None else real_prior("coef_prior", coef_prior),
        queries=np.zeros(0),
        order="any",
        paper=paper,
        max_events=None if max_events is None else whole_number("max_events", max_events, 1),
        max_mass=whole_number("max_mass", max_mass, 2, MAX_LIFTED_MASS if index else MAX_MASS),
        index=float(index),
        breaks=breaks,
    )
    if not spec.tau.uniform or "between" in spec.tau.kinds:
        raise InputError("The bathtub model takes a known or a uniform `tau`. Give a number or a range.")
    return spec


def _checked_breaks(breaks: Any) -> tuple[float, ...]:
    if breaks is None:
        return ()
    times = list(breaks) if isinstance(breaks, list | tuple) or np.ndim(breaks) else [breaks]
    is_fixed = not is_traced(times) and all(map(is_number, times))
    if not is_fixed or not np.all(np.diff([0.0, *times, np.inf]) > 0):
        raise InputError(f"`process_breaks` is {breaks!r}. Give fixed times that are positive and ascending.")
    return tuple(map(float, times))


def _by_piece(process_prior: Any, count: int) -> Any:
    """c and b of each piece, with axes (parameter, piece)."""

    def is_usable(values: Any) -> bool:
        if is_number(values):
            return True
        return hasattr(values, "__len__") and len(values) == count and all(map(is_number, values))

    is_pair = not isinstance(process_prior, str) and hasattr(process_prior, "__len__") and len(process_prior) == 2
    if not is_pair or not all(map(is_usable, process_prior)):
        raise InputError(
            f"`process_breaks` makes {count} pieces, so `process_prior` must be (c, b), where each is one number or"
            f" {count}. It is {process_prior!r}."
        )
    return as_floats([[values] * count if is_number(values) else list(values) for values in process_prior])


def arguments(spec: Spec) -> dict[str, Any]:
    """Those arguments again, from the spec."""
    process: Any = "paper" if spec.paper else None
    if spec.process is not None:
        process = tuple(np.asarray(spec.process).tolist())
    priors = {"tau": spec.tau.argument(), "process_prior": process, "coef_prior": argument(spec.coef_prior)}
    return {**priors, "process_index": spec.index or None, "process_breaks": list(spec.breaks) or None}


def shared_parts(
    model: Model,
    given: Callable[[], dict[str, Any]],
    methods: Callable[[Lifetimes], dict[str, Method]],
    density: Density,
    chain: Callable[[Setup, Hamiltonian], Chain],
) -> Parts:
    """The parts of either model. ``given`` gives its arguments, and the state of ``chain`` is a whole measure."""
    spec = model._spec
    return Parts(
        model._likelihood(),
        given,
        partial(prepare, spec),
        methods,
        summary(spec, partial(_sized, spec)),
        density=density,
        continuous=continuous(density),
        prior_draw=prior_draw,
        not_summable="its turning point moves the whole curve; log_evidence sums it out, with the process",
        fixed=_fixed,
        baseline=Baseline(
            target=None,
            not_accelerated="its process is tied to one clock. Give known factors, or use StepHazard('auto')",
            has_default_level=not spec.anchored and spec.floor is None,
            coef_prior=spec.coef_prior,
            chain=lambda setup, rows, hamiltonian: chain(with_rows(setup, rows), hamiltonian),
        ),
        covariates=True,
        draw_size=lambda rows: 6 * spec.sizes(rows).room + 2 * spec.sizes(rows).sticks,
        check=_check,
        sized=lambda rows, at: model._with(_sized(spec, rows, at)),
    )


def exact_method(refusal: str | None, events: int, draws: Any, log_evidence: Callable[[Setup], Any]) -> Method:
    """The method ``exact`` of either model, for so many events."""

    def reversible(setup: Setup) -> Any:
        return log_evidence(setup._replace(spec=replace(setup.spec, reversible=True)))

    return Method(
        refusal,
        slow=events > AUTO_EVENTS,
        staged=draws,
        log_evidence=log_evidence,
        reversible=reversible,
        tabulated=True,
    )


def exact_refusal(plain: bool, events: int) -> str | None:
    """Why ``exact`` cannot run, or None. ``plain`` says that there are no covariates."""
    if not plain:
        return "it takes no covariates"
    if events > EXACT_EVENTS:
        return f"its cost is cubic in the events, of which the limit is {EXACT_EVENTS:,}"
    return None


def _fixed(setup: Setup) -> Stats:
    process = jnp.array([setup.c / setup.b**setup.spec.index, setup.b])
    if setup.spec.breaks:
        process = jnp.asarray(setup.spec.process)
    floor = {} if setup.floor is None else {"floor_prior": setup.floor}
    return {"tau_range": setup.window[None], "process_prior": process, **floor}


def _check(rows: Lifetimes) -> None:
    counts = rows.weight * rows.event
    if np.any(counts != np.round(counts)):
        raise InputError(
            f"Row {np.argmax(counts != np.round(counts)) + 1} is an event with a fractional weight. The "
            "bathtub model counts events: use whole weights, or the step or isotonic model."
        )
    if not np.any(rows.time[rows.weight > 0] > 0):
        raise InputError("Every time is 0, so there is no follow-up. Check the time column.")


def _sized(spec: Spec, rows: Lifetimes, at: np.ndarray) -> Spec:
    """The spec with room for these rows, and for the exact mean at the times ``at``."""
    # Two short of a size class, so that the recursion's state has a length that suits the FFT.
    spec = replace(spec, max_events=size_class(int(np.sum(rows.weight * rows.event)) + 2, 16) - 2)
    if spec.index:
        with jax.ensure_compile_time_eval():
            mass = float(_needed_mass(spec, rows))
            limit = MAX_LIFTED_MASS
    else:
        c = spec.default_c(rows, np) if spec.process is None else spec.process[0].max()
        c = 0.25 / rows.time[rows.weight > 0].max() if spec.paper else c
        mass = float(spec.top(rows, np) * c) * (1 - 1e-12)
        limit = MAX_MASS
    if mass > limit:
        lifted = ", times the exposure to the power `process_index`," if spec.index else ""
        raise InputError(
            f"The process prior's c times the span of follow-up and tau{lifted} is {mass:.3g}, past the limit of "
            f"{limit}. c is per unit of time: give a smaller one, or a shorter range for `tau`."
        )
    queries = np.pad(at, (0, -at.size % 160))  # a fixed length, which holds the default times and a few more
    room = size_class(math.ceil(mass), 4) if spec.index else max(2, math.ceil(mass))
    return replace(spec, max_mass=room, queries=queries)
