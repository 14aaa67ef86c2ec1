"""What there is to say of a fit, as plain records. ``report`` has the words, and takes the numbers from the fit."""

from typing import Any, NamedTuple, TypeAlias

from ._dispersion import Dispersion
from ._priors import Prior

USEFUL_LIFE = 0.25  # how far above its floor the hazard may lie in it


class Segments(NamedTuple):
    """``rate[j]`` changes at ``tau[j]``."""

    ordered: tuple[int, ...] = ()  # the changes whose direction the prior fixes
    weibull: bool = False  # the rates are those of a Weibull, with one ``shape``


class ChangeCount(NamedTuple):
    """The number of changes has a posterior."""


class FamilyChange(NamedTuple):
    """The hazard changes from one named family to another."""

    before: str
    after: str


class Values(NamedTuple):
    """The values of these parameters, which hold only if the ``family`` does."""

    names: tuple[str, ...]
    family: str | None = None


class Arms(NamedTuple):
    """Two arms leave one early rate, each at its own time."""


class Effect(NamedTuple):
    """The coefficients of these covariates change at each ``tau[j]``."""

    names: tuple[str, ...]
    kind: str  # "free", "delayed" or "waning"; or with no change points, "smooth" or "none"


class TurningPoint(NamedTuple):
    """Ho's bathtub turns at ``tau``, unless ``order`` says that it only falls or only rises."""

    order: str


class Shape(NamedTuple):
    """A floor, with a fall before it and a rise after it where the shape has them."""

    shape: str


class FlatLevel(NamedTuple):
    """An isotonic hazard comes within 1 + ``epsilon`` of its final level at ``tau_epsilon``."""

    epsilon: float
    unrestricted: bool  # the user asked for no flat part


class Curve(NamedTuple):
    """Only the curve itself says how the hazard moves."""


class Averaged(NamedTuple):
    """Several candidates were weighed."""


class Strata(NamedTuple):
    """Each stratum has the family's claims to itself."""

    shared_tau: bool


class Speeds(NamedTuple):
    """These covariates speed the clock."""

    names: tuple[str, ...]


class ArmTimes(NamedTuple):
    """Two arms leave one early rate, each at its own time, if each changes at all."""


class Cured(NamedTuple):
    """A share never has the event, and the family's claims are about the others."""

    by: tuple[str, ...]  # the covariates on which the share depends
    is_shown: bool = True  # in the curves


class Clusters(NamedTuple):
    """Clusters differ by a frailty, and the family's claims hold within each."""

    curves: str


class Excess(NamedTuple):
    """The family's claims are about the hazard above the life table's."""

    is_shown: bool = True  # whether the curves include the life table's


class Causes(NamedTuple):
    """Each cause has a model, with claims of its own."""


class ScaledNote(NamedTuple):
    """The default priors of a parametric family, whose scale comes from the data."""

    family: str


class SplineNote(NamedTuple):
    """The prior of a smooth hazard."""

    level_sd: float
    trend_sd: float
    hump_sd: float
    roughness: tuple[float, ...]


class AverageNote(NamedTuple):
    """Each candidate has a prior probability, and priors of its own."""


class TauNote(NamedTuple):
    """The prior of one change point, or of several that share it."""

    name: str
    change: int  # its row in the fit's ``tau_range``
    kind: str
    observed: bool
    prior: Prior | None
    counts_ties: bool = False
    min_events: int = 0  # in each segment


class PriorNote(NamedTuple):
    """A prior that the user gave, or a fixed default."""

    name: str
    prior: Prior


class DefaultRate(NamedTuple):
    """A rate has the default prior, whose scale comes from the data."""

    name: str
    explained: bool = True


class CoefNote(NamedTuple):
    """The prior of the coefficients. None is the default."""

    prior: Prior | None
    changing_sd: float | None = None  # where the default differs for an effect that changes


class BaselineNote(NamedTuple):
    """The prior of the baseline under a changing effect."""

    pieces: int
    level_sd: float
    trend: Prior
    concentration: Prior
    step: Prior | None


class OrderNote(NamedTuple):
    """The prior rules out draws that are not in this order."""

    order: str | list[str]  # of all changes, or of each
    of_rates: bool  # or of whole hazards


class ProcessNote(NamedTuple):
    """The gamma process of a bathtub."""

    source: str  # "paper", "default" or "given"
    sigma: float
    breaks: tuple[float, ...] = ()  # where its parameters change


class FloorNote(NamedTuple):
    """The prior of a bathtub's floor."""

    default: bool
    any_shape: bool


class DispersionNote(NamedTuple):
    """The prior of the dispersion of counts."""

    prior: Dispersion


class CountNote(NamedTuple):
    """The prior weights of 0, 1, 2, ... changes."""

    weights: Any


Claim: TypeAlias = (
    Segments
    | ChangeCount
    | FamilyChange
    | Values
    | Arms
    | Effect
    | TurningPoint
    | Shape
    | FlatLevel
    | Curve
    | Averaged
    | Strata
    | Speeds
    | Cured
    | Clusters
    | Excess
    | Causes
    | ArmTimes
)
Note: TypeAlias = (
    TauNote
    | PriorNote
    | DefaultRate
    | CoefNote
    | BaselineNote
    | OrderNote
    | ProcessNote
    | FloorNote
    | CountNote
    | DispersionNote
    | SplineNote
    | AverageNote
    | ScaledNote
)


class Findings(NamedTuple):
    """What a model claims of the data, and the priors under which it does."""

    claims: list[Claim]
    priors: list[Note]
    ranged: tuple[int, ...] = ()  # the change points that are uniform on a range, against whose ends they can pile up
