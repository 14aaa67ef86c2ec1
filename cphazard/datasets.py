"""Real data: the four sets of the papers that cphazard implements, a life test and a trial."""

from importlib.resources import files as _files

from .data._events import Events as _Events
from .data._lifetimes import Lifetimes as _Lifetimes
from .readers._events import read_events as _read_events
from .readers._lifetimes import read_lifetimes as _read_lifetimes

__all__ = ["circuits", "gastric", "insulation", "leukemia", "mine_explosions", "two_treatments"]
_FOLDER = _files("cphazard.readers") / "bundled"


def leukemia() -> _Lifetimes:
    """Days in remission of 84 patients with acute nonlymphoblastic leukemia, 51 of whom relapsed.

    From Matthews and Farewell (1982), as printed by Achcar and Loibel (1997).
    """
    return _read_lifetimes(_FOLDER / "leukemia.csv", unit="days")


def insulation() -> _Lifetimes:
    """Hours to failure of 12 specimens of electrical insulation.

    From Lawless (1982), as printed by Ebrahimi, Gelfand, Ghosh and Ghosh (1997).
    """
    return _read_lifetimes(_FOLDER / "insulation.csv", unit="hours")


def two_treatments() -> _Lifetimes:
    """Survival in days of 40 patients under treatment 1 and 50 under treatment 2.

    From Achcar and Loibel (1997), Table IV.
    """
    return _read_lifetimes(_FOLDER / "two_treatments.csv", group="treatment", unit="days")


def mine_explosions() -> _Events:
    """Days between British mine explosions that killed more than ten men, from 1875 on: 109 gaps.

    From Maguire, Pearson and Wynn (1952), as printed by Achcar, Loibel and Andrade (2007).
    """
    return _read_events(_FOLDER / "mine_explosions.csv", gaps="gap", unit="days")


def circuits() -> _Lifetimes:
    """Hours to failure of 4,156 integrated circuits in a life test of 1,370 hours, in which 28 failed.

    From Meeker (1987). Its ties suggest that failures were found at inspections, whose times are not given.
    """
    return _read_lifetimes(_FOLDER / "circuits.csv", weight="count", unit="hours")


def gastric() -> _Lifetimes:
    """Survival in days of 90 patients with gastric cancer, by ``arm``: chemotherapy, alone or combined with radiation.

    From the Gastrointestinal Tumor Study Group's trial, as printed by Stablein and Koutrouvelis (1985).
    """
    return _read_lifetimes(_FOLDER / "gastric.csv", covariates="arm", unit="days")
