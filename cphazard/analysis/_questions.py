"""Questions that are put before there is a fit to answer them."""

from typing import Any

from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..models._model import Model, parts
from ..models.smooth._model import SmoothHazard
from ..report._answers import Questions
from ..report._validation import validate
from ..report._words import Words
from ..results._causes import assembled
from ..results._checked_data import arms_as_covariate, checked_by_cause, checked_data
from ..results._posterior import Posterior
from ..results._precision import in_x64
from ._candidates import Wrapping


@in_x64
def check_questions(model: Model | None, data: Lifetimes | Events, wrapping: Wrapping, **questions: Any) -> None:
    """Refuse the questions of ``Fit.text`` that a fit of this model would refuse. None stands for ``analyse``."""
    asked = Questions(**questions)
    if not asked.discount and all(
        value is default
        for value, default in zip(asked, Questions(others=asked.others, discount=asked.discount), strict=True)
    ):
        return
    if model is None or parts(model).about_covariates:
        data = arms_as_covariate(data)
    model = model or wrapping.around(SmoothHazard())  # the candidate that takes every kind of data
    data, each = checked_by_cause(model, data, interpret=True)
    if each is None:
        data, compact_rows = checked_data(model, data, interpret=True)
        without_draws = Posterior(model, data, "exact", {}, {}, {"seed": 0}, {"compact": compact_rows})
    else:
        without_draws = assembled(model, data, "exact", {}, {}, {"seed": 0})
    validate(Words(without_draws), asked)
