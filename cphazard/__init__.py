"""When a hazard rate changes, by how much, and how sure you can be.

The names in ``__all__`` are the public interface, and stay compatible from release to release. Every submodule but
``datasets`` is private, as is every name with a leading underscore. The names are imported on first use, so that
importing cphazard, or asking the command for help, does not import JAX. Examples take ``import cphazard as cph``, its
names, ``jax`` and ``np`` as given.

Arguments that mean the same everywhere:
    model: A model, such as ``StepHazard()``.
    data: One data set, as ``Lifetimes`` or ``Events``.
    params: A model's parameters by name, as one draw holds them.
    key: A JAX random key.
    seed: The same seed gives the same result.
    t: Times, in the unit of the data.
    level: The probability inside an interval.
    path: A file. One that is written replaces the old one atomically.
    ax: Matplotlib axes to draw on. The default is a new figure.
"""

import importlib as _importlib
import typing as _typing

from ._catalogue import MODELS as _MODELS

if _typing.TYPE_CHECKING:  # for editors and type checkers only; a test holds it equal to __all__
    from . import datasets as datasets
    from .analysis._analyse import analyse as analyse, analyze as analyze
    from .analysis._compare import compare as compare
    from .analysis._fit import Analysis as Analysis, Fit as Fit, load as load
    from .analysis._fitting import fit as fit
    from .data._errors import InputError as InputError, Status as Status
    from .data._events import Events as Events
    from .data._lifetimes import Lifetimes as Lifetimes
    from .data._warnings import FitWarning as FitWarning
    from .inference._block import Block as Block, continuous_block as continuous_block
    from .inference._diagnostics import ess as ess, mcse as mcse, nested_rhat as nested_rhat, rhat as rhat
    from .inference._evidence import Evidence as Evidence
    from .inference._marginal import marginal_log_likelihood as marginal_log_likelihood, sample_tau as sample_tau
    from .inference._point import log_evidence as log_evidence, log_posterior as log_posterior, mle as mle
    from .inference._predictive import Score as Score
    from .inference._prior import sample_prior as sample_prior
    from .inference._sample import Run as Run, sample as sample
    from .inference._sampler import Sampler as Sampler, sampler as sampler, tau_step as tau_step
    from .kernels._hamiltonian import HMC as HMC, NUTS as NUTS
    from .models._simulation import (
        ho_smooth_hazard as ho_smooth_hazard,
        ho_step_hazard as ho_step_hazard,
        simulate_hazard as simulate_hazard,
    )
    from .models.average._model import Average as Average
    from .models.bathtub._model import Bathtub as Bathtub
    from .models.bathtub._shape_model import ShapeHazard as ShapeHazard
    from .models.competing._model import Competing as Competing
    from .models.effect._model import ChangingEffect as ChangingEffect
    from .models.general._families import Family as Family
    from .models.general._model import (
        ChangePointHazard as ChangePointHazard,
        CustomHazard as CustomHazard,
        ParametricHazard as ParametricHazard,
    )
    from .models.isotonic._mixture import ExponentialMixture as ExponentialMixture, bgj1 as bgj1
    from .models.isotonic._model import Isotonic as Isotonic
    from .models.piecewise._distributions import StepLifetime as StepLifetime, WeibullLifetime as WeibullLifetime
    from .models.piecewise._model import (
        EventRate as EventRate,
        StepHazard as StepHazard,
        WeibullHazard as WeibullHazard,
    )
    from .models.smooth._model import SmoothHazard as SmoothHazard
    from .models.two_arm._model import TwoArm as TwoArm
    from .models.wrappers._model import (
        Accelerated as Accelerated,
        Background as Background,
        Cure as Cure,
        Frailty as Frailty,
        Regression as Regression,
        Stratified as Stratified,
    )
    from .monitoring._monitor import Monitor as Monitor, monitor as monitor
    from .monitoring._update import Update as Update
    from .readers._events import read_events as read_events
    from .readers._lifetimes import read_lifetimes as read_lifetimes, read_nevada as read_nevada
    from .report.text._burn_in import BurnIn as BurnIn
    from .report.text._check import Check as Check
    from .results._covariate_paths import CovariatePath as CovariatePath, Waning as Waning
    from .runtime._disk_cache import use_cache as use_cache
    from .scanning._scan import Scan as Scan, scan as scan
    from .studies._convergence import Convergence as Convergence, convergence_study as convergence_study
    from .studies._kept import Study as Study
    from .studies._runner import load_study as load_study, run_study as run_study

__version__ = "0.2.0"
_MODULES = {
    ".data._errors": "InputError Status",
    ".data._warnings": "FitWarning",
    ".data._events": "Events",
    ".data._lifetimes": "Lifetimes",
    ".readers._events": "read_events",
    ".readers._lifetimes": "read_lifetimes read_nevada",
    ".runtime._disk_cache": "use_cache",
    ".models._simulation": "ho_smooth_hazard ho_step_hazard simulate_hazard",
    ".models.general._families": "Family",
    ".models.competing._model": "Competing",
    ".models.wrappers._model": "Accelerated Background Cure Frailty Regression Stratified",
    ".models.isotonic._mixture": "ExponentialMixture bgj1",
    ".models.piecewise._distributions": "StepLifetime WeibullLifetime",
    ".inference._diagnostics": "ess mcse nested_rhat rhat",
    ".inference._evidence": "Evidence",
    ".inference._marginal": "marginal_log_likelihood sample_tau",
    ".inference._block": "Block continuous_block",
    ".inference._prior": "sample_prior",
    ".kernels._hamiltonian": "HMC NUTS",
    ".inference._point": "log_evidence log_posterior mle",
    ".inference._predictive": "Score",
    ".inference._sample": "Run sample",
    ".inference._sampler": "Sampler sampler tau_step",
    ".results._covariate_paths": "CovariatePath Waning",
    ".report.text._burn_in": "BurnIn",
    ".report.text._check": "Check",
    ".analysis._analyse": "analyse analyze",
    ".analysis._compare": "compare",
    ".analysis._fit": "Analysis Fit load",
    ".analysis._fitting": "fit",
    ".scanning._scan": "Scan scan",
    ".monitoring._monitor": "Monitor monitor",
    ".monitoring._update": "Update",
    ".studies._convergence": "Convergence convergence_study",
    ".studies._kept": "Study",
    ".studies._runner": "load_study run_study",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
_HOMES |= {name: f".models.{entry.family}.{entry.module}" for name, entry in _MODELS.items()}
if not _typing.TYPE_CHECKING:
    __all__ = sorted([*_HOMES, "datasets"])


def __getattr__(name: str) -> _typing.Any:
    if name == "datasets":
        return _importlib.import_module(".datasets", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'cphazard' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*_HOMES, "datasets", "__version__"]
