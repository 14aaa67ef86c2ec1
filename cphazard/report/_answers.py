"""The questions that can be put to a fit, and their answers. Text, JSON, the page and the export all show these."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..readers._covariates import new_rows
from ..results._covariate_paths import CovariatePath, Waning, along
from ..results._reference import arms, reference, reference_rows
from ..results.answers import _reliability as reliability, _tables as tables
from ..results.answers._burn_in import burn_in as numbers
from ..results.answers._incidence import has_incidence, incidence
from ._labels import row_label
from ._words import Words
from .text._burn_in import BurnIn, burn_in, burn_in_table
from .text._causes import net_survival_doubt
from .text._extrapolation import endless_doubt, extrapolation_of


class Questions(NamedTuple):
    """The keywords of ``Fit.text``."""

    at: Any = None
    covariates: Any = None
    rmst: Any = None
    residual_life: tuple[float, float] | None = None
    quantiles: Any = None
    burn_in: float | None = None
    mission: float | None = None
    costs: tuple[float, float, float] | None = None
    contrast: Any = None
    others: str = "average"
    forecast: Any = None
    target: Any = None
    entries: Any = None
    dropout: Any = None
    in_service: float | None = None
    today: Any = None
    mean_survival: Any = None
    discount: float = 0.0
    stress: Any = None
    figures: Any = None
    figures_at: float | None = None
    by_month: bool | None = None
    unit_cost: float | None = None
    reports: bool = False
    level: float | None = None
    one_sided: bool = False
    waning: tuple[float, float] | None = None

    @property
    def contrasted(self) -> Any:
        """What is contrasted. An effect that wanes is that of the arms, unless another is named."""
        return True if self.contrast is None and self.waning is not None else self.contrast

    @property
    def wants_burn_in(self) -> bool:
        return not (self.burn_in is None and self.mission is None and self.costs is None and self.stress is None)

    @property
    def wants_mean_survival(self) -> bool:
        return self.lifetime_horizon is not None or self.mean_survival is True or bool(self.discount)

    @property
    def lifetime_horizon(self) -> Any:
        """The horizons of mean survival, where None stands for a whole lifetime."""
        return None if isinstance(self.mean_survival, bool) else self.mean_survival

    @property
    def epsilon(self) -> float:
        """That of the burn-in."""
        return 0.05 if self.burn_in is None else self.burn_in


class Answer(NamedTuple):
    """An answer that is one table. ``extrapolated`` marks its lines that lie outside the data."""

    name: str
    title: str
    table: pd.DataFrame  # with covariates it has the columns ``row`` and ``covariates``
    extrapolated: np.ndarray
    note: str | None


class Section(NamedTuple):
    """An answer whose ``table`` is laid out for a reader as ``cells``, with a sentence on their ``meaning``."""

    name: str
    title: str
    meaning: str
    cells: pd.DataFrame
    notes: list[str]
    table: pd.DataFrame


def cases(words: Words, covariates: Any) -> tuple[Any, list[str]]:
    """The rows of covariates that were asked for, or else the reference; and their labels."""
    labels = words.fit.labels
    if isinstance(covariates, Waning):
        return covariates, [f"an effect that wanes from {words.when(covariates.start)} to {words.when(covariates.end)}"]
    if not labels.covariates or (covariates is None and not labels.described):
        return covariates, []
    if isinstance(covariates, CovariatePath):
        path = along(labels, covariates)
        each = [
            f"from {words.when(t)}, " * bool(t) + row_label(labels, x)
            for t, x in zip(path.start, path.rows, strict=True)
        ]  # type: ignore[arg-type]
        return covariates, ["; ".join(each)]
    rows = reference_rows(words.fit) if covariates is None else new_rows(labels, covariates)
    return rows, [row_label(labels, x) for x in rows]


def side_by_side(words: Words, covariates: Any) -> tuple[Any, list[str]]:
    """The rows that were asked for, or else the reference in each arm; and their labels."""
    factor = arms(words.fit)
    if covariates is None and factor is not None:
        covariates = [factor.set(np.asarray(reference(words.fit)), level) for level in range(len(factor.levels))]
    return cases(words, covariates)


def answers(words: Words, asked: Questions, curves: bool = True) -> list[Answer]:
    """The answers that are plain tables. Without ``curves``, those are given only if times or rows were asked for."""
    fit = words.fit
    rows, labels = cases(words, asked.covariates)
    found = {}
    level = fit.level
    if curves or asked.at is not None or asked.covariates is not None:
        t = tables.table_times(fit) if asked.at is None else asked.at
        found["hazard", "Hazard" if fit.lifetimes else "Event rate"] = tables.hazard(fit, t, rows, level=level)
        found.update({("survival", "Survival"): tables.survival(fit, t, rows, level=level)} if fit.lifetimes else {})
        if has_incidence(fit):
            found["incidence", "Cumulative incidence"] = incidence(fit, t, None, rows, level=level)
    if asked.wants_mean_survival:
        title = "Mean survival" + f", discounted at {100 * asked.discount:g}%" * bool(asked.discount)
        found["mean_survival", title] = reliability.mean_survival(
            fit, asked.lifetime_horizon, asked.discount, rows, level=level
        )
    if asked.rmst is not None:
        found["rmst", "Restricted mean survival"] = reliability.rmst(fit, asked.rmst, rows, level=level)
    if asked.residual_life is not None:
        found["mean_residual_life", "Mean residual life"] = reliability.mean_residual_life(
            fit, *asked.residual_life, rows, level=level
        )
    if asked.quantiles is not None:
        found["quantiles", "Lifetime quantiles"] = reliability.quantile(fit, asked.quantiles, rows, level=level)
    for table in found.values() if labels else ():
        table.insert(1, "covariates", np.array(labels)[table["row"]])
    return [_answer(words, name, title, table) for (name, title), table in found.items()]


def _answer(words: Words, name: str, title: str, table: pd.DataFrame) -> Answer:
    marked, note = extrapolation_of(words, table, of_one_moment=name == "hazard")
    notes = [note, None if name in ("hazard", "incidence") else net_survival_doubt(words), endless_doubt(table)]
    return Answer(name, title, table, marked, words.reword(" ".join(filter(None, notes))) or None)


def burn_ins(words: Words, asked: Questions) -> list[tuple[dict[str, Any], BurnIn]]:
    """The answer for each row of covariates or each arm, with its label."""
    if not asked.wants_burn_in:
        return []
    rows, labels = cases(words, asked.covariates)
    return [
        (
            {**label, "covariates": labels[label["row"]]} if labels else label,
            burn_in(
                words, numbers(words.fit, asked.epsilon, asked.mission, x, words.fit.level, asked.costs, asked.stress)
            ),
        )
        for label, x in words.fit.inputs(rows, None)
    ]


def many_burn_ins(words: Words, found: list[tuple[dict[str, Any], BurnIn]]) -> tuple[pd.DataFrame, list[str]] | None:
    """The answers as one table with its remarks, where they are too many to have a paragraph each."""
    if len(found) < 3:
        return None
    return burn_in_table(words, {label["covariates"]: answer for label, answer in found})


def whose(label: dict[str, Any]) -> str:
    """The label of a burn-in, as the end of a title."""
    return f", for {label['covariates']}" if "covariates" in label else f", arm {label['group']}" if label else ""


def cost_rows(answer: BurnIn) -> pd.DataFrame:
    """A few lines of the curve of costs, the advised one among them."""
    assert answer.costs is not None
    shown = [*np.linspace(0, answer.costs["t"].max(), 7), answer.time]
    return answer.costs.iloc[np.unique([(answer.costs["t"] - t).abs().argmin() for t in shown])]
