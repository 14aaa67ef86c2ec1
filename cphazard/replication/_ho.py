"""Ho: bathtub hazards by S-paths"""

from typing import Any

import jax
import numpy as np
import pandas as pd

import cphazard as cph

from ._page import Section, panels

CHAINS = 20
HAZARDS = {31: (cph.ho_step_hazard, 4.0, (0.5, 1.75, 3.0)), 32: (cph.ho_smooth_hazard, 8.0, (1.0, 3.0, 5.0))}
FIGURES = {("gibbs", 31): 2, ("gibbs", 32): 3, ("sis", 31): 4, ("sis", 32): 5}


def run(section: Section) -> None:
    sizes = section.size((500, 1000, 3000), (200,))
    rows = []
    settings: dict[str, dict[str, Any]] = {
        "gibbs": {
            "chains": CHAINS,
            "warmup": section.size(5000, 1000) // CHAINS,
            "draws": section.size(1000, 400) // CHAINS,
            "thin": 5,
            "devices": section.devices_for(CHAINS),
        },
        "sis": {"chains": 1, "draws": section.size(10_000, 1000)},
    }
    for equation, (hazard, end, thetas) in HAZARDS.items():
        sample = cph.simulate_hazard(jax.random.key(equation), hazard, 3000, end)
        t = end * (np.arange(64) + 0.5) / 64
        figures = {"gibbs": panels(3, len(sizes)), "sis": panels(4, len(sizes))}
        for column, n in enumerate(sizes):
            data = cph.Lifetimes(sample.time[:n], sample.event[:n])
            for row, theta in enumerate((*thetas, None)):
                model = cph.Bathtub((0.0, end) if theta is None else theta, "paper")
                exact = cph.fit(model, data, "exact", chains=1, draws=16, at=t).hazard(t)["mean"]
                for method in ("sis",) if theta is None else figures:
                    fit = cph.fit(model, data, method, seed=1, **settings[method])
                    curve = fit.hazard(t)
                    ax = figures[method][1][row, column]
                    ax.plot(t, hazard(t), "k", linewidth=1, label="True")
                    ax.plot(t, exact, label="Exact posterior mean")
                    ax.plot(t, curve["mean"], "--", label=method)
                    ax.set(
                        xlabel="Time",
                        ylabel="Hazard",
                        ylim=(0, 1.3),
                        title=f"N = {n}, tau {'unknown' if theta is None else f'= {theta}'}",
                    )
                    error = curve["mean"] - exact
                    rms = {
                        name: np.sqrt(np.mean(values**2))
                        for name, values in (("rms from exact", error), ("rms mcse", curve["mcse"]))
                    }
                    rows.append(
                        {
                            "hazard": equation,
                            "N": n,
                            "tau": theta,
                            "method": method,
                            **rms,
                            "exact rms from truth": np.sqrt(np.mean((exact - np.asarray(hazard(t))) ** 2)),
                            "importance ESS": fit.extras.get("importance_ess"),
                            "verdict": "agrees" if rms["rms from exact"] <= 3 * rms["rms mcse"] else "differs",
                        }
                    )
        for method, (figure, axes) in figures.items():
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
