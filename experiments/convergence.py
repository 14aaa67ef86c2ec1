"""Convergence of each sampler over many chains"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import gammaln
from scipy.stats import ks_2samp

import cphazard as cph

from .page import Section, panels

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
    """Name, model, data, the quantity followed, its exact draws, and the methods."""
    rng = np.random.default_rng(0)
    leukemia = cph.datasets.leukemia()
    both = section.size(("gibbs", "hmc-gibbs"), ("gibbs",))

    def tau(model: Any, draws: Any) -> Any:
        return draws["tau"][..., 0]

    def early_hazard(model: Any, draws: Any) -> Any:
        return jax.vmap(jax.vmap(lambda params: model.hazard(params, 0.5)))(draws)

    def exact(model: Any, data: Any, quantity: Any) -> Any:
        return quantity(
            model, cph.fit(model, data, "exact", chains=1, draws=section.size(REFERENCE_DRAWS, 4000)).draws
        ).ravel()

    step = cph.StepHazard(rate_prior=(1, 500))
    rate = cph.Family.exponential((1, 500))
    step_tau = exact(step, leukemia, tau)
    yield "step: tau", step, leukemia, tau, step_tau, ("gibbs", "hmc-gibbs")
    yield "two families: tau", cph.ChangePointHazard(rate, rate), leukemia, tau, step_tau, both
    mines = cph.datasets.mine_explosions()
    events = cph.EventRate(2, rate_prior=(1, 240), tau_on="observed")
    yield "events, two changes: first tau", events, mines, tau, exact(events, mines, tau), ("gibbs",)
    insulation = cph.datasets.insulation()
    window = (18.5, 219.3)
    weibull = cph.WeibullHazard(rate_prior=(1, 50), tau=window, shape_prior=(2, 2))
    yield "Weibull: tau", weibull, insulation, tau, weibull_tau(insulation, window, rng), both
    arms = cph.datasets.two_treatments()
    two_arm = cph.TwoArm([15, 25], (0, 0), (0, 0), "flat")
    yield ("two arms: effect", two_arm, arms, lambda model, draws: draws["effect"], two_arm_effect(arms, rng), both)
    data = cph.simulate_hazard(jax.random.key(0), cph.ho_smooth_hazard, section.size(100, 30), 8.0)
    known = cph.Bathtub(3.0, "paper")
    free = cph.Bathtub((0.0, 8.0), "paper")
    yield ("bathtub, known tau: hazard at 0.5", known, data, early_hazard, exact(known, data, early_hazard), ("gibbs",))
    yield "bathtub: tau", free, data, tau, exact(free, data, tau), ("gibbs",)


def run(section: Section) -> None:
    chains = section.size(1024, 256)
    length = section.size(256, 32)
    rows = []
    for name, model, data, quantity, exact, methods in _cases(section):
        for method in methods:
            found = cph.sample(
                jax.random.key(1),
                model,
                data,
                method,
                chains,
                length,
                0,
                devices=jax.local_devices(),
                superchains=SUPERCHAINS,
            )
            values = np.asarray(quantity(model, found.draws))
            for sweep in 2 ** np.arange(int(np.log2(length)) + 1):
                rows.append(
                    {
                        "sampler": f"{name} ({method})",
                        "sweep": sweep,
                        "R-hat": cph.rhat(values[:, sweep // 2 : sweep]),
                        "nested R-hat": cph.nested_rhat(values[:, sweep - 1 : sweep], SUPERCHAINS),
                        "distance": ks_2samp(values[:, sweep - 1], exact, method="asymp").statistic,
                    }
                )
    table = pd.DataFrame(rows)
    floor = 1.36 * np.sqrt(1 / chains + 1 / section.size(REFERENCE_DRAWS, 4000))
    section.text(
        f"{chains} chains in {SUPERCHAINS} groups, each group from its own dispersed start, with no warm-up and"
        " so no tuning of NUTS. R-hat uses the later half of the sweeps so far. Nested R-hat and the"
        " Kolmogorov distance to the exact posterior use the latest sweep alone. At convergence nested R-hat"
        f" is about {np.sqrt(1 + SUPERCHAINS / chains):.3f}, and the distance is below {floor:.3f} 19 times"
        " in 20."
    )
    figure, (axes,) = panels(1, 3)
    figure.set_size_inches(13, 5)
    for index, (sampler, part) in enumerate(table.groupby("sampler", sort=False)):
        for ax, column in zip(axes, ("R-hat", "nested R-hat", "distance"), strict=True):
            shift = 0 if column == "distance" else 1
            ax.loglog(
                part["sweep"],
                part[column] - shift,
                ".--" if index >= 10 else ".-",
                label=sampler if not shift else None,
            )
            ax.set(xlabel="Sweep", ylabel=f"{column} - 1" if shift else "Kolmogorov distance to the exact posterior")
    axes[2].axhline(floor, color="black", linestyle=":")
    figure.legend(loc="outside lower center", ncols=4, fontsize=8)
    section.figure("curves", "Convergence against sweeps", figure)
    last = table.groupby("sampler", sort=False).last()
    last["first sweep at the noise floor"] = table[table["distance"] < floor].groupby("sampler")["sweep"].min()
    section.table("final", "At the last sweep", last.reset_index())
    table.to_csv(section.folder / "convergence_all.csv", index=False)
