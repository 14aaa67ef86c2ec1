"""What is known of data beyond their numbers."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from ._life_table import LifeTable
from ._warnings import Doubt

# The roles of the columns of a row's ``x``. Those that have a coefficient come first.
EFFECT = "effect"
STRESS = "stress"  # an effect that speeds the clock under any model
STRATUM = "stratum"  # the indicator of one stratum
ARM = "arm"
POPULATION = ("age", "sex", "year")  # where a unit stands in the life table


class Periods(NamedTuple):
    """The grid of lifetimes whose dates are known only to a period."""

    name: str  # "week", "month" or "quarter"
    dates: tuple[float, ...]  # the edges of the calendar's periods
    ages: tuple[float, ...]  # those of the periods of service
    first_share: float  # of the period of sale, which a unit spends in service

    @property
    def length(self) -> float:
        """That of an average period."""
        return (self.dates[-1] - self.dates[0]) / (len(self.dates) - 1)


class Schedule(NamedTuple):
    """The times of the scans at which events are seen. With none, no schedule is looked for."""

    scans: tuple[float, ...] = ()
    window: float = 0.0  # an event so near to a scan was seen at it


class Season(NamedTuple):
    """Factors on the rate of counts, which are part of their ``log_risk``."""

    kind: str  # "weekday", "month", "quarter" or "cycle"
    factors: tuple[float, ...]
    is_learnt: bool
    start: float  # of a cycle's first period
    length: float  # of a period


class DeadOnArrival(NamedTuple):
    """The units that were set apart from the rows, and all the units that there were."""

    dead: float
    units: float
    inferred: bool  # from an excess of failures in the period of sale


@dataclass(frozen=True)
class Labels:
    """What is known of the data beyond the numbers. Hashable, so that it can be pytree structure."""

    unit: str | None = None
    origin: str | None = None  # the date of time 0, for an event log
    covariates: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    coding: str | None = None  # JSON that turns new rows into covariates
    columns: tuple[tuple[str, str], ...] = ()  # (role, column name)
    notes: tuple[str, ...] = ()
    cautions: tuple[Doubt, ...] = ()  # the reader's doubts, which become warnings of a fit
    recorded: str = "auto"  # or "exact", "periods" (on one grid) or "intervals"; "auto" leaves it to ``fit``
    resolution: float | None = None
    rounded: str | None = None
    assumed: tuple[str, ...] = ()  # the parts of that reading which ``fit`` chose; see ``_readings``
    today: str | None = None  # the date up to which the units were followed
    fleet: str | None = None  # for the events of several units, their clock: "age" or "calendar"
    outcomes: int | None = None  # for a bootstrap: room for the distinct rows of a replicate, if that is a saving
    roles: tuple[str, ...] = ()  # of the covariates; none stands for plain effects
    strata: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()
    own_cause: str | None = None  # the outcome that counts as the event, where others compete with it
    life_table: LifeTable | None = None
    side_by_side: bool = False  # whether counts are of several series, whose periods overlap
    arm_is_column: bool = False  # whether models read the arm as a column of ``x``
    highest_acceleration: float | None = None  # of the known factors by which the times were multiplied
    dated: tuple[str, ...] = ()  # which of "start" and "cohort" are dates; see ``_moments``
    periods: Periods | None = None
    warranty: float | None = None
    mean_lag: float | None = None  # from a failure to its report
    dead_on_arrival: DeadOnArrival | None = None
    schedule: Schedule | None = None
    season: Season | None = None

    @classmethod
    def from_json(cls, facts: dict[str, Any]) -> Self:
        """The labels that ``dataclasses.asdict`` gave, after a trip through JSON."""
        labels = cls(**{name: as_tuples(value) for name, value in facts.items()})
        records = {
            "life_table": LifeTable,
            "periods": Periods,
            "dead_on_arrival": DeadOnArrival,
            "schedule": Schedule,
            "season": Season,
        }
        stored = {name: getattr(labels, name) for name in records}
        return replace(
            labels, **{name: records[name](*values) for name, values in stored.items() if values is not None}
        )

    @property
    def arms(self) -> tuple[str, ...]:
        """Data that were built under a transform have no names for theirs."""
        return self.groups or ("0", "1")

    @property
    def column_roles(self) -> tuple[str, ...]:
        return self.roles or (EFFECT,) * len(self.covariates)

    def places(self, *roles: str) -> tuple[int, ...]:
        """The columns of ``x`` that have one of these roles."""
        return tuple(place for place, role in enumerate(self.column_roles) if role in roles)

    @property
    def effects(self) -> tuple[str, ...]:
        """The covariates that have coefficients."""
        return self.covariates[: len(self.places(EFFECT, STRESS))]

    @property
    def described(self) -> tuple[str, ...]:
        """The covariates that say whom an answer is for. A place in the life table has a default."""
        return self.covariates[: len(self.covariates) - len(self.places(*POPULATION))]

    def column_of(self, role: str) -> str:
        """The name of the user's column that has this role, or else the role itself."""
        return dict(self.columns).get(role, role)

    def for_programs(self, covariates: tuple[str, ...]) -> "Labels":
        """Only the labels on which a computation depends, with these names for the covariates."""
        return Labels(
            covariates=covariates,
            recorded=self.recorded,
            fleet=self.fleet,
            outcomes=self.outcomes,
            roles=self.roles if covariates else (),
            clusters=("",) * len(self.clusters),
            causes=self.causes,
            life_table=self.life_table,
        )


def as_tuples(value: Any) -> Any:
    """A value read from JSON, with its lists as tuples at every depth."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value
