"""Convergence of each sampler over many chains"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import gammaln

import cphazard as cph
from cphazard.replication._page import Section, panels

SUPERCHAINS = 64
REFERENCE_DRAWS = 20_000


def weibull_tau(data: cph.Lifetimes, window: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """Draws of tau by quadrature over tau and the shape, for free Gamma(1, 50) rates and a Gamma(2, 2) shape."""
    edges = np.linspace(*window, 2001)
    shape = np.linspace(0.2, 3.0, 200)[:, None]
    tau = (edges[1:] + edges[:-1]) / 2
    early = (data.time[:, None] <= tau).sum(axis=0)
    exposure = (np.minimum(data.time[:, None, None], tau) ** shape).sum(axis=0)
    total = (data.time[:, None, None] ** shape).sum(axis=0)
    log = (data.time.size + 1) * np.log(shape) - 2 * shape + shape * np.log(data.time).sum()
    for d, e in ((early, exposure), (data.time.size - early, total - exposure)):
        log = log + gammaln(1 + d) - (1 + d) * np.log(50 + e)
    mass = np.exp(log - log.max()).sum(axis=0)
    return np.interp(rng.random(REFERENCE_DRAWS), np.append(0, np.cumsum(mass)) / mass.sum(), edges)


def two_arm_effect(data: cph.Lifetimes, rng: np.random.Generator) -> np.ndarray:
    """Under flat priors and known change points, the effect is the log ratio of two independent gammas."""
    late = [data.time[(data.group == arm) & (data.time > tau)] - tau for arm, tau in enumerate((15, 25))]
    first, second = (rng.gamma(times.size, 1 / times.sum(), REFERENCE_DRAWS) for times in late)
    return np.log(second / first)


def _cases(section: Section) -> Iterator[tuple[str, Any, Any, Any, Any, tuple[str, ...]]]:
    """Name, model, data, the quantity followed, its exact draws if the model has none, and the methods."""
    rng = np.random.default_rng(0)
    leukemia = cph.datasets.leukemia()
    both = section.size(("gibbs", "hmc-gibbs"), ("gibbs",))

    def tau(params: Any) -> Any:
        return params["tau"][0]

    step = cph.StepHazard(rate_prior=(1, 500))
    rate = cph.Family.exponential((1, 500))
    step_tau = cph.fit(step, leukemia, "exact", chains=1, draws=REFERENCE_DRAWS).draws["tau"]
    yield "step: tau", step, leukemia, tau, None, ("gibbs", "hmc-gibbs")
    yield "two families: tau", cph.ChangePointHazard(rate, rate), leukemia, tau, step_tau, both
    events = cph.EventRate(2, rate_prior=(1, 240), tau_on="observed")
    yield "events, two changes: first tau", events, cph.datasets.mine_explosions(), tau, None, ("gibbs",)
    insulation = cph.datasets.insulation()
    window = (18.5, 219.3)
    weibull = cph.WeibullHazard(rate_prior=(1, 50), tau=window, shape_prior=(2, 2))
    yield "Weibull: tau", weibull, insulation, tau, weibull_tau(insulation, window, rng), both
    arms = cph.datasets.two_treatments()
    two_arm = cph.TwoArm([15, 25], (0, 0), (0, 0), "flat")
    yield "two arms: effect", two_arm, arms, lambda params: params["effect"], two_arm_effect(arms, rng), both
    data = cph.simulate_hazard(jax.random.key(0), cph.ho_smooth_hazard, section.size(100, 30), 8.0)
    known = cph.Bathtub(3.0, "paper")
    yield "bathtub, known tau: hazard at 0.5", known, data, lambda params: known.hazard(params, 0.5), None, ("gibbs",)
    yield "bathtub: tau", cph.Bathtub((0.0, 8.0), "paper"), data, tau, None, ("gibbs",)


def _named(label: str, quantity: Any, params: Any) -> dict[str, Any]:
    return {label: quantity(params)}


def run(section: Section) -> None:
    chains = section.size(1024, 256)
    studies = {}
    for name, model, data, quantity, exact, methods in _cases(section):
        for method in methods:
            label = f"{name} ({method})"
            studies[label] = cph.convergence_study(
                model,
                data,
                method,
                chains=chains,
                superchains=SUPERCHAINS,
                sweeps=section.size(256, 32),
                quantities=partial(_named, label, quantity),
                exact=None if exact is None else {label: exact},
                seed=1,
            )
    first = next(iter(studies.values()))
    table = pd.concat([study.table for study in studies.values()], ignore_index=True)
    section.text(
        f"{chains} chains in {SUPERCHAINS} groups, each group from its own dispersed start, with no warm-up and"
        " so no tuning of NUTS. Nested R-hat and the Kolmogorov distance to the exact posterior use the latest sweep"
        f" alone. Converged chains keep them below {first.limits['nested_rhat']:.3f} and"
        f" {first.limits['distance']:.3f}, 19 times in 20. R-hat uses the later half of the sweeps."
    )
    figure, (axes,) = panels(1, 2)
    figure.set_size_inches(14, 5)
    replace(first, table=table).plot(axes)
    section.figure("curves", "Convergence against sweeps", figure)
    last = table.groupby("quantity", sort=False).last().assign(settled=[study.settled for study in studies.values()])
    section.table("final", "At the last sweep", last.rename_axis("sampler").reset_index())
    table.to_csv(section.folder / "convergence_all.csv", index=False)
