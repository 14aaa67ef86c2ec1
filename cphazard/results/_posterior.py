"""What a fit holds, its table of parameters, and quantities over its draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from ..data._compact import compact
from ..data._errors import InputError
from ..data._events import Events
from ..data._lifetimes import Labels, Lifetimes
from ..data._structure import on_faster_clock
from ..data._subjects import Spells
from ..data._warnings import Doubt
from ..data.field._clocks import AGE, CALENDAR, COHORT, with_factors
from ..inference._diagnostics import ess, mcse, rhat
from ..inference._methods import CHAIN_METHODS
from ..models._findings import ChangeCount, Clusters, Findings, Segments, Speeds
from ..models._members import member_params
from ..models._model import Model, as_of_now, parts, unlabelled
from ..models._parts import Params, Parts, Stats
from ..models.wrappers._adapt import adapted
from ..runtime._stages import OnHost
from ..runtime.interpreter._function import FEW_DRAWS, FEW_ROWS
from . import _curves as curves
from ._axis import default_times
from ._bands import limit_names, summarise, two_sided
from ._covariate_paths import is_of_many_rows
from ._inputs import inputs
from ._precision import in_x64
from ._statistics import Statistics

_Claim = TypeVar("_Claim")
_TIMES_AT_ONCE = 256
_FEW_ROWS = 4
_ROWS_AT_ONCE = 32
_FEW_NUMBERS_IN_A_DRAW = 128
_NUMBERS_AT_ONCE = 2**23
MAX_TABLE_NUMBERS = 2**28


class Member(NamedTuple):
    """A candidate of an analysis. Without a fit, its note says why; one that was screened out has an evidence."""

    name: str
    kind: str  # "constant", "abrupt", "gradual", or "shape", which may be any of those; or see ``effects/_kinds``
    prior: float
    fit: "Posterior | None" = None
    log_evidence: float = np.nan
    error: float = np.nan
    p_value: float = np.nan
    raised: tuple[Doubt, ...] = ()
    note: str = ""
    failed: bool = False
    screened: bool = False
    unchanged: float = 0.0  # of the shapes, if screened out: the share of their posterior that has no change

    @property
    def is_weighed(self) -> bool:
        return self.fit is not None or self.screened


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The numbers of a fit: its model, its data, its draws and what the method reported.

    Everything in ``results`` and ``report`` starts from one. ``cache`` keeps what is slow to work out.
    """

    model: Model
    data: Lifetimes | Events
    method: str
    draws: Params
    stats: Stats
    settings: dict[str, Any]
    cache: dict[str, Any] = field(default_factory=dict)
    members: tuple[Member, ...] = ()  # of an analysis
    given_model: Model | None = (
        None  # as the user gave it, with the wrappers that the data ask for; ``model`` is a snapshot
    )
    is_candidate: bool = False  # of an analysis
    causes: "dict[str, Posterior]" = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.given_model is None:
            with jax.enable_x64(True):
                given, data = adapted(self.model, self.data)
                for name, value in (("given_model", given), ("data", data), ("model", as_of_now(given))):
                    object.__setattr__(self, name, value)
        for name in ("draws", "stats"):
            object.__setattr__(self, name, jax.tree.map(_read_only, getattr(self, name)))

    @property
    def parts(self) -> Parts:
        return parts(self.model)

    @property
    def labels(self) -> Labels:
        """Those of the rows, whose covariates include any strata and places in a life table."""
        return self.rows._labels

    @property
    def is_analysis(self) -> bool:
        """Whether it, or each of its causes, is an average of candidates."""
        return bool(next(iter(self.causes.values()), self).members)

    @property
    def lifetimes(self) -> bool:
        """Whether the data are lifetimes, and not an event process."""
        return isinstance(self.data, Lifetimes)

    @cached_property
    def reported(self) -> Statistics:
        """What the method reported beside its draws."""
        return Statistics.of(self.stats)

    @property
    def log_evidence(self) -> float | None:
        return self.reported.log_evidence

    @property
    def extras(self) -> dict[str, Any]:
        """The model's further results, by the names that users see."""
        if self.causes:
            return {
                f"{cause}.{name}": value for cause, fit in self.causes.items() for name, value in fit.extras.items()
            }
        names = ("log_likelihood", "aic", "aic_no_change", "lr_statistic", "p_value", "importance_ess")
        reported = {name: float(self.stats[name]) for name in names if name in self.stats}
        clocks = {"clock_probability": self.clock_probability} if self.clock_probability else {}
        dead = self.labels.dead_on_arrival
        arrivals = {} if dead is None else {"dead_on_arrival": dead.dead / dead.units}
        return {**self.parts.summary.extras(self.draws, self.rows, self.stats), **reported, **clocks, **arrivals}

    @property
    def clock_probability(self) -> dict[str, float]:
        """For each clock that an analysis weighed, the probability that it holds a change."""
        names = {clock: f"prob_clock_{clock}" for clock in (AGE, COHORT, CALENDAR)}
        return {clock: float(self.stats[name]) for clock, name in names.items() if name in self.stats}

    @property
    def level(self) -> float:
        """That of the intervals in its summary and its reports."""
        return two_sided(self.settings.get("level", 0.95), self.settings.get("one_sided", False))

    @property
    def limits(self) -> tuple[str, str]:
        """The columns that hold the ends of those intervals."""
        return limit_names(self.level)

    @property
    def shares(self) -> list[float]:
        """The quantiles that words quote: the median, and the two ends."""
        return [0.5, round((1 - self.level) / 2, 12), round((1 + self.level) / 2, 12)]

    @cached_property
    def findings(self) -> Findings:
        return self.parts.summary.findings(self.rows)

    def claim(self, kind: type[_Claim]) -> _Claim | None:
        """The model's claim of this kind, if it makes one. That is how to learn what kind of fit this is."""
        return next((claim for claim in self.findings.claims if isinstance(claim, kind)), None)

    @property
    def is_weibull(self) -> bool:
        segments = self.claim(Segments)
        return segments is not None and segments.weibull

    @property
    def mean_covariates(self) -> np.ndarray | None:
        """The weighted mean of each covariate."""
        if self.rows.covariates is None:
            return None
        real = self.rows.weight > 0
        return np.average(self.rows.covariates[real], 0, self.rows.weight[real])

    @property
    def owners(self) -> np.ndarray | None:
        """The unit of each row, where a unit can have several."""
        return self.data.id

    @cached_property
    def rows(self) -> Lifetimes:
        """The data as models read them, in the user's order."""
        return self.data._as_lifetimes()

    @cached_property
    def compact(self) -> Lifetimes:
        """The same rows sorted, merged and padded, as they were fitted."""
        if "compact" in self.cache:
            return self.cache["compact"]
        steps = self.settings.get("clock_steps")
        return compact(with_factors(self.data, steps) if steps else self.rows)  # type: ignore[arg-type]

    @cached_property
    def times(self) -> np.ndarray:
        """The default times of a curve."""
        return default_times(self.on_baseline_clock)

    @cached_property
    def speed_places(self) -> tuple[int, ...]:
        """The columns of ``x`` that speed the clock."""
        speeds = next(iter(self.causes.values()), self).claim(Speeds)
        return () if speeds is None else tuple(map(self.labels.covariates.index, speeds.names))

    def log_speeds(self, x: np.ndarray) -> np.ndarray:
        """With axes (draw, row): the log of the speed of each row's clock, over the baseline's."""
        places = list(self.speed_places)
        flat = self.flat
        return flat["coef"][:, places] @ (x[:, places] - flat["centre"][0, places]).T

    def usual_speeds(self, x: np.ndarray) -> np.ndarray:
        """Each row's speed at the mean coefficients. Of several causes it is that under the commonest."""
        if not self.speed_places or not self.draws:
            return np.ones(len(x))
        flat = max(self.causes.values(), key=lambda fit: fit.events, default=self).flat
        places = list(self.speed_places)
        return np.exp((x[:, places] - flat["centre"][0, places]) @ flat["coef"][:, places].mean(axis=0))

    def speed_of(self, x: Any) -> float:
        """The same for the ``x`` of one answer; for a mixture, that of its fastest row."""
        if not self.speed_places:
            return 1.0
        rows = np.zeros(len(self.labels.covariates)) if x is None else getattr(x, "rows", x)
        return float(self.usual_speeds(np.atleast_2d(rows)).max())

    @cached_property
    def on_baseline_clock(self) -> Lifetimes:
        """The compact rows, with each one's times multiplied by its usual speed."""
        rows = self.compact
        if not self.speed_places:
            return rows
        return on_faster_clock(rows, np.where(rows.weight > 0, self.usual_speeds(rows.covariates), 1.0))

    @property
    def whose_frailty(self) -> str | None:
        """Which frailty the curves have: that of a "typical" or a "new" cluster, or the "population"."""
        clusters = next(iter(self.causes.values()), self).claim(Clusters)
        return None if clusters is None else clusters.curves

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return next(iter(self.draws.values())).shape[:2]

    @property
    def size(self) -> int:
        """The number of draws in all chains."""
        return self.shape[0] * self.shape[1]

    @property
    def estimate(self) -> Params | None:
        """A point estimate, if the method gave one, as a single flat draw."""
        estimate = self.reported.estimate
        return None if estimate is None else {name: values[None] for name, values in estimate.items()}

    @property
    def centre(self) -> str:
        """The column of a summary that words quote."""
        return "median" if self.estimate is None else "mean"

    @property
    def changes(self) -> int:
        """The number of change points among the parameters."""
        return sum(name.startswith("tau[") for name in self.columns)

    @property
    def probes(self) -> np.ndarray | None:
        """Times at which the hazard stands for the draws, where the parameters do not fix it."""
        loose = self.parts.summary.nonparametric or self.claim(ChangeCount) is not None
        return np.quantile(self.times, [0.1, 0.3, 0.5, 0.7, 0.9]) if loose else None

    @property
    def spells(self) -> Spells:
        """The spells of a fleet."""
        return Spells(*self.data._spells.T)  # type: ignore[union-attr]

    @property
    def flat(self) -> Params:
        """The draws of all chains along one first axis."""
        return {name: array.reshape(self.size, *array.shape[2:]) for name, array in self.draws.items()}

    def some_draws(self, count: int) -> Params:
        """Evenly spaced flat draws, which repeat if there are too few."""
        return {name: values[np.arange(count) * len(values) // count] for name, values in self.flat.items()}

    @cached_property
    def events(self) -> float:
        """The number of events in the data."""
        return float(np.nansum(self.rows.weight * self.rows.event))

    @property
    def rate_variance(self) -> float:
        """The posterior mean of the squared dispersion of counts; 0 if the model has none."""
        return float(np.mean(self.draws["dispersion"] ** 2)) if self.parts.likelihood.dispersion else 0.0

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The draws of each scalar parameter, by its printed name."""
        if self.causes:
            return {
                f"{cause}.{name}": values for cause, fit in self.causes.items() for name, values in fit.columns.items()
            }
        with np.errstate(all="ignore"):
            return self.parts.summary.columns(self.draws, self.rows, self.stats)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table of parameters."""
        if self.causes:
            return pd.concat([fit.summary.add_prefix(f"{cause}.", axis=0) for cause, fit in self.causes.items()])
        estimate = self.reported.estimate
        table = {}
        with np.errstate(all="ignore"):
            points = {} if estimate is None else self.parts.summary.columns(estimate, self.rows, self.stats)
        for name, values in self.columns.items():
            known = values[~np.isnan(values)]
            row = summarise(known if known.size else np.full(1, np.nan), self.level, points.get(name))
            if f"interval_{name}" in self.stats:
                row.update(zip(self.limits, self.stats[f"interval_{name}"], strict=True))
            if self.method in CHAIN_METHODS:
                checks = mcse(values), ess(values), ess(values, "tail"), rhat(values)
            else:
                is_random = estimate is None and row["sd"] > 0
                size = (self.reported.importance_ess or float(known.size)) if is_random else np.nan
                checks = (row["sd"] / np.sqrt(size), size, size, 1.0 if self.method == "exact" and size > 0 else np.nan)
            table[name] = {**row, **dict(zip(("mcse", "ess", "ess_tail", "rhat"), checks, strict=True))}
        return pd.DataFrame.from_dict(table, orient="index").astype(float).rename_axis("parameter")

    def need_lifetimes(self, what: str) -> None:
        if not self.lifetimes:
            raise InputError(f"{what} is for lifetimes. For an event process use hazard or cumulative_hazard.")

    def inputs(self, covariates: Any, group: Any) -> Iterator[tuple[dict[str, Any], Any]]:
        """The ``x`` of each row asked for, with the columns that label it in a table."""
        return inputs(self.labels, covariates, group, self.rows.group is not None, bool(self.speed_places))

    def one_row(self, covariates: Any, group: Any) -> Any:
        """The ``x`` of one row of covariates or one arm. Several are refused."""
        asked = list(self.inputs(covariates, group))
        if len(asked) > 1:
            raise InputError(
                "This is for one row of covariates, one stratum or one arm at a time. Give one, or name the `group`."
            )
        return asked[0][1]

    @in_x64
    def evaluate(self, quantity: Callable[..., Any], draws: Params, x: Any, *arguments: Any) -> np.ndarray:
        """``quantity(likelihood, params, x, *arguments)`` for each of the flat ``draws``."""
        if self.is_light and curves.is_slight(draws, x, arguments):
            return self._interpreted(quantity, draws, x, *arguments)
        over = curves.over_rows if np.ndim(x) == 2 else curves.over_draws
        return np.asarray(jax.block_until_ready(over(quantity, self.unlabelled[0], draws, x, *arguments)))

    def _interpreted(self, quantity: Callable[..., Any], draws: Params, x: Any, *arguments: Any) -> np.ndarray:
        """The same by NumPy. In an average, each draw goes to its own candidate alone."""
        if self.causes and quantity in (curves.hazard, curves.cumulative_hazard) and not is_of_many_rows(x):
            each = (
                fit._interpreted(quantity, member_params(draws, cause), x, *arguments)
                for cause, fit in self.causes.items()
            )
            return sum(each)  # type: ignore[return-value]
        if not self.members:
            varying = {name: values for name, values in draws.items() if name not in self._fixed}
            return curves.interpreted_over_draws(quantity, self.model, varying, self._fixed, x, *arguments)
        fits = [member.fit for member in self.members if member.fit is not None]
        pieces = []
        for number in np.unique(draws["candidate"]):
            is_own = draws["candidate"] == number
            own = {name: values[is_own] for name, values in member_params(draws, number).items()}
            pieces.append(fits[number]._interpreted(quantity, own, x, *arguments))
        return np.concatenate(pieces)[np.argsort(np.argsort(draws["candidate"], kind="stable"))]

    @cached_property
    def _fixed(self) -> Params:
        """The parameters that the data set, such as knots. What follows from them is worked out only once."""
        return {name: self.flat[name][0] for name in self.parts.likelihood.fixed}

    @cached_property
    def is_light(self) -> bool:
        """Whether NumPy works out its answers: those of an analysis of small data, whose time would go to compiling."""
        if self.causes:
            return all(fit.is_light for fit in self.causes.values())
        if not (self.members or self.is_candidate):
            return False
        widest = max(values[0, 0].size for name, values in self.draws.items() if not name.endswith("frailty"))
        return self.compact.time.size <= FEW_ROWS and widest <= _FEW_NUMBERS_IN_A_DRAW and self.size <= FEW_DRAWS

    @cached_property
    def unlabelled(self) -> tuple[Model, Lifetimes]:
        """The model and the compact rows as programs take them."""
        return unlabelled(self.model, self.compact)

    def band(
        self,
        quantity: Callable[..., Any],
        x: Any,
        level: float,
        *arguments: Any,
        after: Callable[[Any], Any] = np.asarray,
    ) -> dict[str, np.ndarray]:
        """The summary of a quantity of the draws. Long arguments are cut into pieces, which bounds the memory."""
        at_once = int(np.clip(_NUMBERS_AT_ONCE // self.size, 1, _TIMES_AT_ONCE))
        if np.size(arguments[0]) > at_once:
            pieces = zip(*(np.array_split(array, -(-array.size // at_once)) for array in arguments), strict=True)
            parts = [self.band(quantity, x, level, *piece, after=after) for piece in pieces]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        estimate = self.estimate and after(self.evaluate(quantity, self.estimate, x, *arguments))[0]
        return summarise(after(self.evaluate(quantity, self.flat, x, *arguments)), level, estimate)

    def need_one_cause(self, what: str) -> None:
        if self.causes:
            raise InputError(f"{what} is for one cause at a time. Ask one of the fit's `causes`.")

    def need_posterior(self, what: str) -> None:
        if self.method == "mle":
            raise InputError(f"{what} needs a posterior, and this is a maximum likelihood fit. Use a Bayesian method.")

    @in_x64
    def table(
        self,
        covariates: Any,
        group: Any,
        level: float,
        leading: dict[str, np.ndarray],
        quantity: Callable[..., Any],
        *arguments: Any,
        after: Callable[[Any], Any] = np.asarray,
    ) -> pd.DataFrame:
        """The band of each row of covariates, or of each arm, one below the other and after the ``leading`` columns."""
        labels, xs = zip(*self.inputs(covariates, group), strict=True)
        size = np.size(arguments[0])
        rows = min(_NUMBERS_AT_ONCE // (self.size * size), _ROWS_AT_ONCE)
        if len(xs) <= _FEW_ROWS or rows < 2 or size > _TIMES_AT_ONCE:
            pieces = [self.band(quantity, x, level, *arguments, after=after) for x in xs]
        else:
            filled_up = np.minimum(np.arange(-(-len(xs) // rows) * rows), len(xs) - 1)
            batches = np.array(xs)[filled_up].reshape(-1, rows, len(xs[0]))

            def band_of(_: Any, batch: np.ndarray) -> dict[str, np.ndarray]:
                return self.band(quantity, batch, level, *arguments, after=after)

            pieces = OnHost().each("answering", band_of, list(batches))
        bands = {
            name: np.concatenate([piece[name].ravel() for piece in pieces])[: len(xs) * size] for name in pieces[0]
        }
        names = {name: np.repeat([label[name] for label in labels], size).tolist() for name in labels[0]}
        table = pd.DataFrame({**names, **{name: np.tile(values, len(xs)) for name, values in leading.items()}, **bands})
        if self.speed_places:
            table.attrs["speed"] = np.repeat(list(map(self.speed_of, xs)), size).tolist()
        return table


def _read_only(values: Any) -> np.ndarray:
    values = np.asarray(values).view()
    values.flags.writeable = False
    return values
