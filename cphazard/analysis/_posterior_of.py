"""From a model and checked data to a posterior: the plan, the run and its settings."""

from typing import Any, NamedTuple

import numpy as np

from ..data._errors import whole_number
from ..data._lifetimes import Lifetimes
from ..inference._devices import dividing_devices
from ..inference._host import run_on_host
from ..inference._methods import method_of
from ..inference._sample import chain_starts, make_plan
from ..models._model import Model, as_of_now, sized
from ..models.wrappers._adapt import adapted
from ..results._axis import check_times, default_times
from ..results._posterior import Posterior


class Sizes(NamedTuple):
    """How long a run is."""

    chains: int
    draws: int
    warmup: int
    thin: int
    bootstrap: int = 0

    @property
    def total(self) -> int:
        return self.chains * self.draws


def seed_of_cause(seed: int, number: int) -> int:
    """The causes' draws are set side by side, so they must not share their random numbers. The first keeps the seed."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0]) if number else seed


def posterior_of(
    model: Model,
    data: Any,
    rows: Lifetimes,
    method: str,
    seed: int,
    sizes: Sizes,
    at: Any = None,
    devices: Any = None,
    init: Any = None,
    kernel: Any = None,
) -> Posterior:
    """The posterior of checked data, whose compact form is ``rows``."""
    model = adapted(model, data)[0]
    times = np.append(default_times(rows), [] if at is None else check_times("at", at))
    sized_model = sized(as_of_now(model), rows, times)
    plan = make_plan(sized_model, rows, method, *sizes[:4], devices, init is not None, kernel)
    chosen = method_of(sized_model, rows, plan.method)
    starts = chain_starts(sized_model, rows, init, plan)
    if devices is None and chosen.chain is not None:
        plan = plan._replace(devices=dividing_devices(plan.chains))
    if plan.method == "mle":
        plan = plan._replace(chains=1, draws=whole_number("bootstrap", sizes.bootstrap, 1))
    run = run_on_host(seed, sized_model, rows if chosen.units is None else chosen.units(rows), plan, starts)
    settings = {"seed": seed, **{name: getattr(plan, name) for name in ("chains", "draws", "warmup", "thin")}}
    if kernel is not None:
        settings["kernel"] = repr(kernel)
    return Posterior(model, data, plan.method, run.draws, run.stats, settings, {"compact": rows})
