"""``analyse``: weigh the candidates that suit the data, fit and check those that matter, and average."""

from collections.abc import Sequence

from ..data._compact import compact
from ..data._errors import InputError, whole_number
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data.field._clocks import with_factors
from ..models.smooth._model import SmoothHazard
from ..results._causes import of_causes
from ..results._checked_data import arms_as_covariate, checked_by_cause, checked_data
from ..results._posterior import Posterior
from ..results._precision import in_x64
from ..results.clocks._average import as_settings, with_clocks
from ..results.clocks._weighing import weighed
from ..results.evidence._average import averaged
from ._candidates import Wrapping, candidates_for
from ._fit import Analysis, judged
from ._members import Job, members_of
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
    accelerated: bool | Sequence[str] = False,
    shared_tau: bool = False,
) -> Analysis:
    """Whether the hazard changes, whether abruptly or gradually, and its curves, with no model to choose.

    The candidates are no change, any number of steps, a Weibull with and without a change, the shapes, and a smooth
    hazard. Each that suits the data is weighed, those that can matter are fitted and checked, and the curves are
    averaged by the evidence. A candidate that fails is left out and named. Where the rows have start dates or a
    cohort, it also weighs a change with the cohort and one on the calendar. See docs/analyse.md and docs/clocks.md.

    Args:
        data: ``Lifetimes`` or ``Events``, of any kind. Arms are taken as a covariate. Each cause is analysed by itself,
            and strata, clusters and a life table are allowed for in every candidate.
        seed, chains, draws, warmup, thin, progress: As for ``fit``, for each candidate.
        thorough: Whether to fit every candidate as ``fit`` would, and screen none out. That takes many times as long.
        cure: Whether every candidate has a cured share; or the covariates on which that share depends.
        accelerated: Whether the covariates speed the clock; or those that do.
        shared_tau: Whether strata change at the same times.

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
    wrapping = Wrapping(cure, accelerated, bool(shared_tau))

    def analysed(data: Lifetimes | Events, seed: int) -> Posterior:
        data, compact_rows = checked_data(wrapping.around(SmoothHazard()), data, interpret=True)
        other_clocks = None if accelerated else weighed(data)
        clocks = {} if other_clocks is None else as_settings(other_clocks)
        if clocks.get("clock_steps"):
            compact_rows = compact(with_factors(data, clocks["clock_steps"]))  # type: ignore[arg-type]
        job = Job(data, compact_rows, seed, sizes, bool(thorough), clocks)
        members = members_of(candidates_for(data, compact_rows, wrapping), job)
        run = {"chains": sizes.chains, "draws": sizes.draws, "warmup": sizes.warmup, "thin": sizes.thin}
        average = averaged(members, {"seed": seed, **run, **wrapping.settings(), **clocks})
        return average if other_clocks is None else with_clocks(average, other_clocks)

    data, each = checked_by_cause(SmoothHazard(), arms_as_covariate(data), interpret=True)
    if each is None:
        posterior = analysed(data, seed)
    else:
        causes = {cause: analysed(own, seed_of_cause(seed, k)) for k, (cause, (_, own)) in enumerate(each.items())}
        posterior = of_causes(causes, data)  # type: ignore[arg-type]
    best = judged(posterior, stacklevel=4)
    assert isinstance(best, Analysis)
    return best


analyze = analyse
