"""``analyse``: fit the candidates that suit the data, check them, weigh them, and average."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..data._binning import binned, can_bin
from ..data._errors import InputError, whole_number
from ..data._events import Events
from ..data._lifetimes import Lifetimes, masked
from ..data._periods import as_points, recorded
from ..data._risk import peak_rate, risk_table
from ..models._model import Model, parts, sized
from ..models.bathtub._shape_model import ShapeHazard
from ..models.piecewise._model import EventRate, StepHazard, WeibullHazard
from ..models.smooth._model import SmoothHazard
from ..report._words import Words
from ..report.text._warnings import model_warnings
from ..results._checked_data import arms_as_covariate, checked_data
from ..results._posterior import Member
from ..results._precision import in_x64
from ..results.checks._misfit import misfit
from ..results.evidence._average import averaged
from ..results.evidence._marginal_likelihood import evidence
from ..runtime._compile import Effort, host_jit
from ..runtime._progress import task
from ._fit import Analysis, judged
from ._fitting import Sizes, posterior_of

_COUNTS = np.append(0.0, 1 / np.cumprod(np.arange(1.0, 11)))  # Poisson(1), given at least one change
_HIGH_PEAK = 4.0  # times the overall rate; past it a prior centred on that rate would pull the peak down
_SHAPE_EVENTS = 3_070  # the shapes' cost is cubic
_MANY_ROWS = 4_096  # past it, candidates with no exact method are fitted to binned rows
_PRIOR = {"none": 0.5, "steps": 0.15, "Weibull": 0.15, "Weibull, change": 0.02, "shapes": 0.06, "smooth": 0.12}


class Candidate(NamedTuple):
    """A model that ``analyse`` weighs. ``unsuited`` says why it cannot be fitted to these data."""

    name: str
    kind: str
    prior: float
    model: Model
    unsuited: str = ""
    binnable: bool = False


@in_x64
def analyse(
    data: Lifetimes | Events,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    progress: bool | None = None,
) -> Analysis:
    """Whether the hazard changes, whether abruptly or gradually, and its curves, with no model to choose.

    The candidates are no change, any number of steps, a Weibull with and without a change, the shapes, and a smooth
    hazard. Each that suits the data is fitted and checked, and the curves are averaged by the evidence. A candidate
    that fails is left out and named. See docs/analyse.md.

    Args:
        data: ``Lifetimes`` or ``Events``, of any kind. Arms are taken as a covariate.
        seed, chains, draws, warmup, thin, progress: As for ``fit``, for each candidate.

    >>> best = analyse(cph.datasets.mine_explosions())
    >>> best.candidates["weight"].idxmax(), best.extras["prob_change"] > 0.99
    ('steps', True)
    """
    if not isinstance(data, Lifetimes | Events):
        raise InputError(f"analyse needs Lifetimes or Events, not {type(data).__name__}. Use cphazard.read_lifetimes.")
    data, compact_rows = checked_data(SmoothHazard(), arms_as_covariate(data), interpret=True)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    sizes = Sizes(
        chains=whole_number("chains", chains, 1),
        draws=whole_number("draws", draws, 100),
        warmup=whole_number("warmup", warmup, 0),
        thin=whole_number("thin", thin, 1),
    )
    binned_rows = binned(compact_rows) if can_bin(compact_rows, _MANY_ROWS) else compact_rows
    members = []
    for candidate in _candidates(data, compact_rows, binned_rows):
        with task(f"fitting: {candidate.name}", 0):
            members.append(
                _fitted(candidate, data, compact_rows, binned_rows if candidate.binnable else compact_rows, seed, sizes)
            )
    best = judged(averaged(tuple(members), seed), stacklevel=4)
    assert isinstance(best, Analysis)
    return best


analyze = analyse


def _rates(rows: Lifetimes) -> tuple[Array, Array]:
    rows, _ = masked(rows)
    table = risk_table(as_points(rows))
    return table.overall_rate, peak_rate(table, rows)


_overall_and_peak = host_jit(_rates, effort=Effort.SLIGHT)


def _candidates(data: Lifetimes | Events, rows: Lifetimes, binned_rows: Lifetimes) -> Iterator[Candidate]:
    """The candidates for these data, with priors on their scale."""
    overall, peak = map(float, _overall_and_peak(binned_rows))
    steps = EventRate if isinstance(data, Events) else StepHazard
    plain = rows.covariates is None
    # A prior that is given is for x = 0, so with covariates the default stands.
    central = (1.0, 1 / overall) if plain else None
    wide = (0.5, 0.5 / peak) if plain and peak > _HIGH_PEAK * overall else central
    yield Candidate("no change", "constant", _PRIOR["none"], steps(0, rate_prior=central))
    any_number = steps("auto", rate_prior=wide, changes_prior=_COUNTS)
    if not plain or parts(sized(any_number, rows)).methods(rows)["exact"].refusal is None:
        yield Candidate("steps", "abrupt", _PRIOR["steps"], any_number)
    else:
        for count, name in ((1, "one step"), (2, "two steps")):
            yield Candidate(name, "abrupt", _PRIOR["steps"] * _COUNTS[count] / 1.5, steps(count, rate_prior=wide))
    if isinstance(data, Events):
        yield Candidate("smooth", "gradual", _PRIOR["steps"], SmoothHazard("linear"), binnable=True)
        return
    yield Candidate("Weibull", "gradual", _PRIOR["Weibull"], WeibullHazard(0), binnable=True)
    yield Candidate("Weibull with a change", "abrupt", _PRIOR["Weibull, change"], WeibullHazard(1), binnable=True)
    fits = plain and not recorded(rows) and np.sum(rows.weight * rows.event) <= _SHAPE_EVENTS
    unsuited = "" if fits else f"Its evidence needs exact times, no covariates and at most {_SHAPE_EVENTS:,} events."
    yield Candidate("shapes", "shape", _PRIOR["shapes"], ShapeHazard(), unsuited)
    yield Candidate("smooth", "gradual", _PRIOR["smooth"], SmoothHazard(), binnable=True)


def _fitted(
    candidate: Candidate, data: Any, compact_rows: Lifetimes, rows: Lifetimes, seed: int, sizes: Sizes
) -> Member:
    """The candidate, fitted to ``rows`` and checked against the compact data themselves."""
    member = Member(*candidate[:3], note=candidate.unsuited)
    model = candidate.model
    if candidate.unsuited:
        return member
    try:
        if (check := parts(model).check) is not None:
            check(data._as_lifetimes())
    except InputError as refusal:
        return member._replace(note=str(refusal))
    try:
        # Slices are quicker than NUTS here, to run and to compile, unless the coefficients are many.
        gibbs = parts(model).methods(rows).get("gibbs")
        method = "gibbs" if 0 < len(rows.covariate_names) <= 5 and gibbs and not gibbs.refusal else "auto"
        fit = posterior_of(model, data, rows, method, seed, sizes)
        value, error, _ = evidence(fit)
        if not np.isfinite(value):
            raise InputError("Its evidence is not finite.")
        fit = replace(fit, cache={"compact": compact_rows, "evidence": evidence(fit)})
        return member._replace(
            fit=fit, log_evidence=value, error=error, p_value=misfit(fit).p_value, raised=model_warnings(Words(fit))
        )
    except (InputError, ArithmeticError, MemoryError, RuntimeError, ValueError) as failure:
        return member._replace(note=str(failure) or type(failure).__name__, failed=True)
