"""``fit``: validate, choose a method, run it, and warn about whatever should not be trusted."""

from collections.abc import Sequence
from typing import Any

from ..data._errors import whole_number
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..kernels._hamiltonian import HMC, NUTS
from ..models._model import Model, parts
from ..models._parts import Params
from ..models.competing._model import params_of
from ..results._causes import of_causes
from ..results._checked_data import arms_as_covariate, checked_by_cause, checked_data
from ..results._posterior import Posterior
from ..results._precision import in_x64
from ._fit import Fit, judged
from ._posterior_of import Sizes, posterior_of, seed_of_cause


@in_x64
def fit(
    model: Model,
    data: Lifetimes | Events,
    method: str = "auto",
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    bootstrap: int = 199,
    at: Any = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    init: Params | None = None,
    kernel: NUTS | HMC | None = None,
) -> Fit:
    """Fit a model to data. Bad input raises ``InputError``; a doubtful result or a misfit gives a ``FitWarning``.

    Args:
        model: A model, such as ``StepHazard()``.
        data: ``Lifetimes``, or ``Events`` for ``EventRate``. Tied times are read as intervals where the ties
            could matter, unless their ``resolution`` is ``"exact"``. Covariates, strata, clusters, a life table and
            causes each add their wrapper to the model, if it lacks that.
        method: ``auto``, ``exact``, ``gibbs``, ``hmc-gibbs``, ``sis``, ``importance`` or ``mle``.
        seed: The same seed gives the same fit.
        chains, draws, warmup, thin, init, kernel: As for ``sample``. Methods without chains make chains * draws draws.
        bootstrap: Replicates behind the intervals and the test of ``mle``.
        at: Times at which curves will be wanted. An exact bathtub fit then needs no second pass for them.
        devices: As for ``sample``. By default chains are spread over as many local devices as divide them evenly.
        progress: Whether to show progress after two seconds. The default is yes on a terminal and in a notebook.

    >>> result = fit(cph.StepHazard(order="decreasing", rate_prior=(1, 500)), cph.datasets.leukemia())
    >>> result.method, round(result.log_evidence, 3)
    ('exact', -375.392)
    """
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    sizes = Sizes(chains, draws, warmup, thin, bootstrap)

    def fitted(model: Model, data: Any, seed: int, init: Params | None) -> Posterior:
        data, compact_rows = checked_data(model, data, interpret=True)
        return posterior_of(model, data, compact_rows, method, seed, sizes, at, devices, init, kernel)

    data = arms_as_covariate(data) if parts(model).about_covariates else data
    data, each = checked_by_cause(model, data, interpret=True)
    if each is None:
        return judged(fitted(model, data, seed, init), stacklevel=4)
    causes = {
        cause: fitted(*own, seed_of_cause(seed, number), init and params_of(init, cause))
        for number, (cause, own) in enumerate(each.items())
    }
    return judged(of_causes(causes, data), stacklevel=4)  # type: ignore[arg-type]
