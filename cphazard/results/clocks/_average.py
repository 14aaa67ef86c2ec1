"""The other clocks in an analysis: what they do to each candidate's evidence, their draws, and their probabilities.

All candidates are fitted with the likeliest steps as known risks. The partial likelihood then integrates those out.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...data.field._clocks import AGE, CALENDAR, COHORT, Steps
from ...models._model import Model
from ...models._parts import Params
from ...models.wrappers._model import Wrapped
from .._posterior import Posterior
from ..evidence._average import weights
from ._steps import Drawn
from ._weighing import CLOCKS, PRIOR_OF_CHANGE, Factors, Weighed

_PRIOR_OF_AGEING = 0.5


class Gains(NamedTuple):
    """What is added to a candidate's log evidence."""

    any_ageing: float = 0.0
    no_ageing: float = 0.0

    def of(self, kind: str, model: Model) -> float:
        return self.no_ageing if _has_no_ageing(kind, model) else self.any_ageing


def _has_no_ageing(kind: str, model: Model) -> bool:
    """Under a wrapper, even a constant baseline can give a hazard that moves with age."""
    return kind == "constant" and not isinstance(model, Wrapped)


def as_settings(found: Weighed) -> dict[str, Any]:
    """What an analysis keeps, so that its candidates can be fitted again: the known steps, and the gains."""
    factors = found.any_ageing.likeliest()
    gains = Gains(found.any_ageing.log_gain(factors), found.no_ageing.log_gain(factors))
    steps = {clock: [list(steps.cuts), list(steps.levels)] for clock, steps in factors.items()}
    return {"clock_steps": steps, "clock_gains": list(gains)}


def with_clocks(average: Posterior, found: Weighed) -> Posterior:
    """The average with a draw of each clock's steps beside each of its own, and with the clocks' probabilities."""
    factors: Factors = {clock: Steps(*steps) for clock, steps in average.settings["clock_steps"].items()}
    members = average.members
    is_ageless = np.array([bool(one.fit and _has_no_ageing(one.kind, one.fit.model)) for one in members])
    of_ageless = is_ageless[[one.fit is not None for one in members]][average.flat["candidate"]]

    rng = np.random.default_rng([average.settings["seed"], 1])
    drawn = {clock: Drawn.level(average.size) for clock in CLOCKS}
    for explanations, is_own in ((found.any_ageing, ~of_ageless), (found.no_ageing, of_ageless)):
        for clock, own in explanations.draw(rng, is_own.sum(), factors).items():
            drawn[clock].cuts[is_own] = own.cuts
            drawn[clock].levels[is_own] = own.levels
    draws = dict(average.draws)
    for clock, own in drawn.items():
        draws[f"{clock}_tau"] = own.cuts.reshape(*average.shape, -1)
        draws[f"{clock}_level"] = own.levels.reshape(*average.shape, -1)

    ageless_share = float(np.exp(weights(members) - average.stats["log_evidence"]) @ is_ageless)
    stats = _probabilities(found, ageless_share, float(average.stats["prob_change"]))
    if average.data.start is None:  # type: ignore[union-attr]
        del stats[f"prob_clock_{CALENDAR}"]
    facts = {"clock_dispersion": found.dispersion, "started_together": 1.0 * found.started_together}
    return replace(average, draws=draws, stats={**average.stats, **stats, **facts})


def _probabilities(found: Weighed, ageless_share: float, of_age: float) -> dict[str, float]:
    """That each clock has a change, that one of the other two has, and that any has."""
    shares = np.array([ageless_share, 1 - ageless_share])
    both = (found.no_ageing, found.any_ageing)
    each = {clock: shares @ [one.probability(clock) for one in both] for clock in CLOCKS}
    of_neither = np.array([one.shares[0] for one in both])
    of_none = of_neither @ [ageless_share, max(1 - of_age - ageless_share, 0.0)]
    if found.started_together:  # a change with age is then just as well one on the calendar, and only the priors differ
        either = 1 - (1 - _PRIOR_OF_AGEING) * (1 - PRIOR_OF_CHANGE)
        each[CALENDAR] = of_age * PRIOR_OF_CHANGE / either
        of_age *= _PRIOR_OF_AGEING / either
    each = {AGE: of_age, **each, "other": 1 - shares @ of_neither, "any": 1 - of_none}
    return {f"prob_clock_{name}": float(np.clip(value, 0.0, 1.0)) for name, value in each.items()}


def drawn_on(draws: Params, clock: str) -> Drawn:
    """The steps of one clock among flat draws."""
    return Drawn(draws[f"{clock}_tau"], draws[f"{clock}_level"])


def factors_to_come(draws: Params, cohort: np.ndarray) -> np.ndarray:
    """With axes (draw, unit): the factor on units of these cohorts, if the calendar's last level lasts."""
    return drawn_on(draws, COHORT).at(cohort) * drawn_on(draws, CALENDAR).levels[:, -1:]
