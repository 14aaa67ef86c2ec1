"""Ho: bathtub hazards by S-paths"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import cphazard as cph

from ._batch import fit_together
from ._page import Section, panels

CHAINS = 20
HAZARDS = {31: (cph.ho_step_hazard, 4.0, (0.5, 1.75, 3.0)), 32: (cph.ho_smooth_hazard, 8.0, (1.0, 3.0, 5.0))}
FIGURES = {("gibbs", 31): 2, ("gibbs", 32): 3, ("sis", 31): 4, ("sis", 32): 5}


class Panel(NamedTuple):
    """One panel of a figure, with the exact posterior mean hazard at the times ``t``."""

    equation: int  # of the true hazard
    row: int
    theta: float | None
    model: cph.Bathtub
    data: cph.Lifetimes
    t: np.ndarray
    exact: pd.Series


def _panels_of(n: int) -> list[Panel]:
    """The panels on ``n`` rows. Their models have the same room, so that one program serves them all."""
    found = []
    for equation, (hazard, end, thetas) in HAZARDS.items():
        sample = cph.simulate_hazard(jax.random.key(equation), hazard, 3000, end)
        data = cph.Lifetimes(sample.time[:n], sample.event[:n])
        t = end * (np.arange(64) + 0.5) / 64
        for row, theta in enumerate((*thetas, None)):
            model = cph.Bathtub((0.0, end) if theta is None else theta, "paper", max_mass=2)
            exact = cph.fit(model, data, "exact", chains=1, draws=16, at=t).hazard(t)["mean"]
            found.append(Panel(equation, row, theta, model, data, t, exact))
    return found


def _compared(panel: Panel, fit: cph.Fit, ax: Any) -> dict[str, Any]:
    """The sampler's distance from the exact mean. Both are drawn on ``ax``, with the truth."""
    truth = np.asarray(HAZARDS[panel.equation][0](panel.t))
    curve = fit.hazard(panel.t)
    n = panel.data.time.size
    ax.plot(panel.t, truth, "k", linewidth=1, label="True")
    ax.plot(panel.t, panel.exact, label="Exact posterior mean")
    ax.plot(panel.t, curve["mean"], "--", label=fit.method)
    tau = "unknown" if panel.theta is None else f"= {panel.theta}"
    ax.set(xlabel="Time", ylabel="Hazard", ylim=(0, 1.3), title=f"N = {n}, tau {tau}")
    error = _root_mean_square(curve["mean"] - panel.exact)
    stated_error = _root_mean_square(curve["mcse"])
    return {
        "hazard": panel.equation,
        "N": n,
        "tau": panel.theta,
        "method": fit.method,
        "rms from exact": error,
        "rms mcse": stated_error,
        "exact rms from truth": _root_mean_square(panel.exact - truth),
        "importance ESS": fit.extras.get("importance_ess"),
        "verdict": "agrees" if error <= 3 * stated_error else "differs",
    }


def _root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(values**2)))


def run(section: Section) -> None:
    sizes = section.size((500, 1000, 3000), (200,))
    settings: dict[str, dict[str, Any]] = {
        "gibbs": {
            "chains": CHAINS,
            "warmup": section.size(5000, 1000) // CHAINS,
            "draws": section.size(1000, 400) // CHAINS,
            "thin": 5,
        },
        "sis": {"chains": 1, "draws": section.size(10_000, 1000)},
    }
    figures = {(method, equation): panels(3 if method == "gibbs" else 4, len(sizes)) for method, equation in FIGURES}
    rows = []
    for column, n in enumerate(sizes):
        every = _panels_of(n)
        known = [panel for panel in every if panel.theta is not None]
        unknown = [panel for panel in every if panel.theta is None]
        for method, batch in (("gibbs", known), ("sis", known), ("sis", unknown)):
            fits = fit_together(section, [(panel.model, panel.data) for panel in batch], method, **settings[method])
            for panel, fit in zip(batch, fits, strict=True):
                rows.append(_compared(panel, fit, figures[method, panel.equation][1][panel.row, column]))
    for (method, equation), (figure, axes) in figures.items():
        axes[0, 0].legend()
        number = FIGURES[method, equation]
        section.figure(f"figure{number}", f"Figure {number}: hazard ({equation}) by {method}", figure)
    section.text(
        "The paper prints no numbers, so each sampler is set beside the exact posterior mean at 64 times."
        f" Samples are nested. The sweeps of the paper's one Gibbs chain are shared among {CHAINS} chains that run side"
        " by side. Each starts from a random path between the paper's S_i = i and a single jump."
    )
    errors = pd.DataFrame(rows)
    section.printed_table("gibbs", "Figures 2 and 3, against the exact mean", errors[errors["method"] == "gibbs"])
    section.printed_table(
        "sis",
        "Figures 4 and 5, against the exact mean",
        errors[errors["method"] == "sis"],
        "The importance weights collapse onto a few paths, and the sampler's own error is then too small.",
    )
