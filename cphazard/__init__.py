"""When a hazard rate changes, by how much, and how sure you can be.

The names in ``__all__`` are the public interface; every submodule but ``datasets`` is private. They are imported
on first use, so that importing cphazard, or asking the command for help, does not import JAX.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import datasets
    from .data._errors import FitWarning, InputError, Status
    from .data._lifetimes import Events, Lifetimes
    from .inference._diagnostics import ess, mcse, nested_rhat, rhat
    from .inference._evidence import Evidence
    from .inference._predictive import Score
    from .inference._sample import Run, mle, sample
    from .models._bathtub import Bathtub
    from .models._events import EventRate
    from .models._families import Family
    from .models._general import ChangePointHazard
    from .models._given import ho_smooth_hazard, ho_step_hazard, simulate_hazard
    from .models._isotonic import Isotonic
    from .models._mixture import ExponentialMixture, bgj1
    from .models._numpyro import StepLifetime, WeibullLifetime, tau_step
    from .models._step import StepHazard
    from .models._two_arm import TwoArm
    from .models._weibull import WeibullHazard
    from .readers._roles import read_events, read_lifetimes
    from .results._compare import compare
    from .results._fit import Fit, load
    from .results._fitting import fit
    from .results._reliability import BurnIn
    from .studies._runner import load_study, run_study

__version__ = "0.1.0"
_MODULES = {
    ".data._errors": ("FitWarning", "InputError", "Status"),
    ".data._lifetimes": ("Events", "Lifetimes"),
    ".readers._roles": ("read_events", "read_lifetimes"),
    ".inference._diagnostics": ("ess", "mcse", "nested_rhat", "rhat"),
    ".inference._evidence": ("Evidence",),
    ".inference._predictive": ("Score",),
    ".inference._sample": ("Run", "mle", "sample"),
    ".models._bathtub": ("Bathtub",),
    ".models._events": ("EventRate",),
    ".models._families": ("Family",),
    ".models._general": ("ChangePointHazard",),
    ".models._given": ("ho_smooth_hazard", "ho_step_hazard", "simulate_hazard"),
    ".models._isotonic": ("Isotonic",),
    ".models._mixture": ("ExponentialMixture", "bgj1"),
    ".models._numpyro": ("StepLifetime", "WeibullLifetime", "tau_step"),
    ".models._step": ("StepHazard",),
    ".models._two_arm": ("TwoArm",),
    ".models._weibull": ("WeibullHazard",),
    ".results._compare": ("compare",),
    ".results._fit": ("Fit", "load"),
    ".results._fitting": ("fit",),
    ".results._reliability": ("BurnIn",),
    ".studies._runner": ("load_study", "run_study"),
}
__all__ = [
    "Bathtub",
    "BurnIn",
    "ChangePointHazard",
    "EventRate",
    "Events",
    "Evidence",
    "ExponentialMixture",
    "Family",
    "Fit",
    "FitWarning",
    "InputError",
    "Isotonic",
    "Lifetimes",
    "Run",
    "Score",
    "Status",
    "StepHazard",
    "StepLifetime",
    "TwoArm",
    "WeibullHazard",
    "WeibullLifetime",
    "bgj1",
    "compare",
    "datasets",
    "ess",
    "fit",
    "ho_smooth_hazard",
    "ho_step_hazard",
    "load",
    "load_study",
    "mcse",
    "mle",
    "nested_rhat",
    "read_events",
    "read_lifetimes",
    "rhat",
    "run_study",
    "sample",
    "simulate_hazard",
    "tau_step",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "datasets":
        return _importlib.import_module(".datasets", __name__)
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(module, __name__), name)
            return globals()[name]
    raise AttributeError(f"module 'cphazard' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
