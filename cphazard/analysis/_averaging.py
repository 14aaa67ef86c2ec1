"""The analysis of one cause: the other clocks, the candidates for the baseline and the effect, and their average."""

from dataclasses import replace
from typing import Any, NamedTuple

from ..data._compact import compact
from ..data._errors import InputError
from ..data._events import Events
from ..data._labels import EFFECT, STRATUM
from ..data._lifetimes import Lifetimes
from ..data._structure import bare
from ..data.field._clocks import with_factors
from ..models.smooth._model import SmoothHazard
from ..models.wrappers._model import Wrapped
from ..results._checked_data import checked_data
from ..results._posterior import Member, Posterior
from ..results.clocks._average import as_settings, with_clocks
from ..results.clocks._weighing import weighed
from ..results.effects._kinds import FAVOURED, IN_DOUBT, prob_changing
from ..results.effects._variable import variable_of_interest
from ..results.evidence._average import averaged, with_control
from ._candidates import Wrapping, candidates_for
from ._members import LEAST_WEIGHT, Job, members_of, weighed_member
from ._posterior_of import Sizes
from .effects._candidates import effect_candidates
from .effects._members import control_statistics, effect_members


class Request(NamedTuple):
    """What ``analyse`` was asked for."""

    sizes: Sizes
    wrapping: Wrapping
    thorough: bool
    effect_of: Any
    width: float = 1.0  # a factor on the spread of the priors


def analysed(data: Lifetimes | Events, seed: int, asked: Request) -> Posterior:
    wrapping = asked.wrapping
    any_model = wrapping.around(SmoothHazard())
    data, compact_rows = checked_data(any_model, data, interpret=True)
    without_draws = Posterior(any_model, data, "exact", {}, {}, {}, {"compact": compact_rows})
    variable = variable_of_interest(without_draws, asked.effect_of)

    other_clocks = None if wrapping.accelerated else weighed(data)
    clocks = {} if other_clocks is None else as_settings(other_clocks)
    if clocks.get("clock_steps"):
        compact_rows = compact(with_factors(data, clocks["clock_steps"]))  # type: ignore[arg-type]
    job = Job(data, compact_rows, seed, asked.sizes, asked.thorough, clocks, asked.width)
    run = {name: getattr(asked.sizes, name) for name in ("chains", "draws", "warmup", "thin")}
    settings = {"seed": seed, **run, **wrapping.settings(), **clocks}

    is_named = isinstance(asked.effect_of, str)
    is_slow = isinstance(without_draws.model, Wrapped)
    of_effect: tuple[Member, ...] = ()
    if variable is not None and is_slow and not is_named:
        first_look = _first_look(variable, job)
        refusal = _refusal(variable, job, wrapping)
        if first_look < FAVOURED or refusal:
            settings["effect_not_weighed"] = {"name": variable, "prob_changes": first_look, "refusal": refusal}
            variable = None
    if variable is not None:
        of_effect = effect_members(effect_candidates(variable, job.data, compact_rows, wrapping, asked.width), job)
        settings |= {"effect_of": variable, "effect_was_named": is_named}

    changing = prob_changing(of_effect)
    can_matter = changing < 1 - LEAST_WEIGHT
    of_baseline = members_of(candidates_for(data, compact_rows, wrapping, asked.width), job, can_matter)
    average = averaged(of_baseline + of_effect, settings)
    if changing >= IN_DOUBT and (in_control := control_statistics(average, job)):
        average = with_control(average, in_control)
    return average if other_clocks is None else with_clocks(average, other_clocks)


def _refusal(variable: str, job: Job, wrapping: Wrapping) -> str | None:
    """Why an effect that changes cannot go with the wrappers, if so."""
    try:
        list(effect_candidates(variable, job.data, job.compact_rows, wrapping))
    except InputError as refusal:
        return str(refusal)
    return None


def _first_look(variable: str, job: Job) -> float:
    """The probability that the effect changes, with the strata as covariates and with no other wrapper."""
    rows = job.compact_rows
    places = list(rows._labels.places(EFFECT, STRATUM))
    plain = bare(rows)._replace(covariates=rows.covariates[:, places])
    names = tuple(rows._labels.covariates[place] for place in places)
    plain = plain._replace(_labels=replace(plain._labels, covariates=names))
    own_job = Job(plain, plain, job.seed, Sizes(1, 1000, 0, 1))
    members: list[Member] = []
    for candidate in effect_candidates(variable, plain, plain, Wrapping()):
        member, weighing = weighed_member(candidate, own_job)
        members.append(member._replace(screened=weighing is not None))
    return prob_changing(tuple(members))
