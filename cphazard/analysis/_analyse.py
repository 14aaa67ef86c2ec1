"""``analyse``: weigh the candidates that suit the data, fit and check those that matter, and average."""

from collections.abc import Sequence
from dataclasses import replace

from ..data._errors import InputError, whole_number
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..models.smooth._model import SmoothHazard
from ..results._causes import of_causes
from ..results._checked_data import arms_as_covariate, checked_by_cause
from ..results._posterior import Posterior
from ..results._precision import in_x64
from ..results.effects._sensitivity import WIDTHS, what_is_found
from ._averaging import Request, analysed
from ._candidates import Wrapping
from ._fit import Analysis, judged
from ._posterior_of import Sizes, seed_of_cause


@in_x64
def analyse(
    data: Lifetimes | Events,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    progress: bool | None = None,
    thorough: bool = False,
    cure: bool | Sequence[str] = False,
    cure_by: Sequence[str] | None = None,
    accelerated: bool | Sequence[str] = False,
    shared_tau: bool = False,
    effect_of: str | bool | None = None,
    sensitivity: bool = False,
) -> Analysis:
    """Whether the hazard changes, whether abruptly or gradually, and its curves, with no model to choose.

    The candidates are no change, any number of steps, a Weibull with and without a change, the shapes, and a smooth
    hazard. Each that suits the data is weighed, those that can matter are fitted and checked, and the curves are
    averaged by the evidence. A candidate that fails is left out and named. Where the rows have start dates or a
    cohort, it also weighs a change with the cohort and one on the calendar. With arms it weighs whether the
    treatment works, and when. See docs/analyse.md, docs/clocks.md and docs/trials.md.

    Args:
        data: ``Lifetimes`` or ``Events``, of any kind. Arms are taken as a covariate. Each cause is analysed by itself,
            and strata, clusters and a life table are allowed for in every candidate.
        seed, chains, draws, warmup, thin, progress: As for ``fit``, for each candidate.
        thorough: Whether to fit every candidate as ``fit`` would, and screen none out. That takes many times as long.
        cure: Whether every candidate has a cured share.
        cure_by: The covariates on which that share depends. They imply ``cure``.
        accelerated: Whether the covariates speed the clock; or those that do.
        shared_tau: Whether strata change at the same times.
        effect_of: The covariate whose effect may be absent, proportional, delayed, waning, crossing or smooth. The
            default is the arm, or the only covariate. With ``"none"`` every effect is proportional.
        sensitivity: Whether to analyse again under narrower and wider priors, and say if the finding holds.

    >>> best = analyse(cph.datasets.mine_explosions())
    >>> best.candidates["weight"].idxmax(), best.extras["prob_change"] > 0.99
    ('steps', True)
    """
    if not isinstance(data, Lifetimes | Events):
        raise InputError(f"analyse needs Lifetimes or Events, not {type(data).__name__}. Use cphazard.read_lifetimes.")
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    sizes = Sizes(
        chains=whole_number("chains", chains, 1),
        draws=whole_number("draws", draws, 100),
        warmup=whole_number("warmup", warmup, 0),
        thin=whole_number("thin", thin, 1),
    )
    asked = Request(sizes, Wrapping(cure_by or cure, accelerated, bool(shared_tau)), bool(thorough), effect_of)
    of_one_cause = _with_sensitivity if sensitivity else analysed

    data, each = checked_by_cause(SmoothHazard(), arms_as_covariate(data), interpret=True)
    if each is None:
        posterior = of_one_cause(data, seed, asked)
    else:
        causes = {
            cause: of_one_cause(own, seed_of_cause(seed, number), asked)
            for number, (cause, (_, own)) in enumerate(each.items())
        }
        posterior = of_causes(causes, data)  # type: ignore[arg-type]
    best = judged(posterior, stacklevel=4)
    assert isinstance(best, Analysis)
    return best


def _with_sensitivity(data: Lifetimes | Events, seed: int, asked: Request) -> Posterior:
    """The analysis, with what it finds under each width of the priors among its settings."""
    fits = {priors: analysed(data, seed, asked._replace(width=width)) for priors, width in WIDTHS.items()}
    found = {priors: what_is_found(fit) for priors, fit in fits.items()}
    return replace(fits["default"], settings={**fits["default"].settings, "sensitivity": found})


analyze = analyse
