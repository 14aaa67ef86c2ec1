"""Achcar, Loibel and Andrade (2007): explosions in mines"""

import jax
import numpy as np
import pandas as pd

import cphazard as cph

from ._batch import fit_together
from ._page import Section, panels
from ._verdicts import densities, fit_many, judge, posterior_table

PRINTED = {
    2: {
        "tau1": "5813 932 4086 7364",
        "rate1": "0.008059 0.001285 0.005814 0.010786",
        "rate2": "0.003047 4.011e-4 0.002289 0.003884",
    },
    3: {
        "k1": "45.63 5.186 35 53",
        "rate1": "0.008322 0.001315 0.006085 0.01120",
        "rate2": "0.003056 3.975e-4 0.002344 0.003892",
    },
    4: {
        "tau1": "5990 876 4176 7354",
        "tau2": "17459 3162 11287 22741",
        "rate1": "0.008036 0.001262 0.005765 0.010703",
        "rate2": "0.002713 6.080e-4 0.001655 0.004053",
        "rate3": "0.003450 7.646e-4 0.002103 0.005082",
    },
    5: {
        "k1": "46.22 4.237 37 53",
        "k2": "78.29 10.45 58 97",
        "rate1": "0.008349 0.001298 0.006077 0.01115",
        "rate2": "0.002780 6.378e-4 0.001606 0.004134",
        "rate3": "0.003445 7.392e-4 0.002195 0.005079",
    },
}
_UNSTATED_WINDOWS = "The paper does not state its windows for the two changes. Ours are events 30 to 55 and 58 to 98."
REASONS = {
    2: (
        "The text puts tau on event times, but the printed interval ends on none. The table is that of tau in"
        " continuous time, which is shown after it."
    ),
    4: _UNSTATED_WINDOWS,
    5: _UNSTATED_WINDOWS,
}
# Section 5 and Table 6, for one change and for two.
CRITERIA = {
    "posterior_predictive": (7.896e-303, 9.5536e-302),
    "harmonic_mean": (7.7716e-305, 3.1256e-304),
    "gelfand_dey": (4.6420e-304, 2.5020e-302),
}


def _posterior(section: Section, data: cph.Events, model: cph.EventRate) -> tuple[cph.Fit, dict[str, np.ndarray]]:
    fit = fit_many(section, model, data)
    draws = {f"rate{j}": values for j, values in enumerate(np.moveaxis(fit.draws["rate"], -1, 0), 1)}
    for j, values in enumerate(np.moveaxis(fit.draws["tau"], -1, 0), 1):
        draws.update({f"tau{j}": values, f"k{j}": 1.0 + np.searchsorted(data.epochs, values)})
    return fit, draws


def run(section: Section) -> None:
    data = cph.datasets.mine_explosions()
    epochs = data.epochs
    vague = (0.1, 0.1)
    windows = [(epochs[29], epochs[54]), (epochs[57], epochs[97])]
    cases = {2: (1, (0, 0), None), 3: (1, vague, None), 4: (2, (0, 0), windows), 5: (2, vague, windows)}
    fits = {}
    for table, (changes, prior, tau) in cases.items():
        fits[table], draws = _posterior(section, data, cph.EventRate(changes, "any", prior, tau, tau_on="observed"))
        verdicts = posterior_table(draws, "mean sd 2.5% 97.5%", PRINTED[table], 5000)
        section.printed_table(f"table{table}", f"Table {table}", verdicts, REASONS.get(table))
        if table in (2, 4):
            loose = _posterior(section, data, cph.EventRate(changes, "any", prior, tau))[1]
            other = posterior_table(loose, "mean sd 2.5% 97.5%", PRINTED[table], 5000)
            section.table(f"table{table}_continuous", f"Table {table}, with tau in continuous time", other)
        densities(
            section,
            f"figure{table + 1}",
            f"Figure {table + 1}: the posterior of Table {table}",
            {n: draws[n] for n in PRINTED[table]},
        )

    figure, ((ax,),) = panels(1, 1)
    fits[4].plot("cumulative", ax)
    section.figure("figure1", "Figure 1: cumulative explosions", figure)
    values, counts = np.unique(fits[2].draws["tau"], return_counts=True)
    mode = values[counts.argmax()]
    known = fit_many(section, cph.EventRate(rate_prior=(0, 0), tau=mode), data)
    rates = known.draws["rate"]
    summary = known.summary()
    shown = {
        "tau (days)": fits[2].draws["tau"],
        "rate1 given the mode": rates[..., 0],
        "rate2 given the mode": rates[..., 1],
    }
    densities(section, "figure2", "Figure 2: tau, and the rates given its mode", shown)
    rows = [{"quantity": "mode of tau", **judge("5382", mode)}]
    for j, printed in enumerate(("0.008361", "0.003065")):
        rows.append(
            {"quantity": f"rate{j + 1} given the mode", **judge(printed, *summary.loc[f"rate[{j}]", ["mean", "mcse"]])}
        )
    section.printed_table(
        "mode",
        "The mode in the text",
        pd.DataFrame(rows),
        "The printed rates are 45 / 5382 and 64 / 20881: they count the event at the mode as late, against (2.1).",
    )
    _model_choice(section, data, vague, windows)


def _model_choice(
    section: Section, data: cph.Events, prior: tuple[float, float], windows: list[tuple[float, float]]
) -> None:
    models = {
        "one": cph.EventRate(1, rate_prior=prior, tau_on="observed"),
        "two in windows": cph.EventRate(2, rate_prior=prior, tau=windows, tau_on="observed"),
        "two anywhere": cph.EventRate(2, rate_prior=prior, tau_on="observed"),
    }
    count = section.size(20, 3)
    by_model = [
        fit_together(section, [(model, data)] * count, "exact", chains=1, draws=5000) for model in models.values()
    ]
    repeats = [dict(zip(models, fits, strict=True)) for fits in zip(*by_model, strict=True)]
    estimates = pd.concat([cph.compare(dict(list(fits.items())[:2]), list(CRITERIA)) for fits in repeats]).groupby(
        level=0, sort=False
    )
    rows = []
    for criterion, printed in CRITERIA.items():
        for name, value, mean, spread in zip(
            models, printed, estimates[criterion].mean(), estimates[criterion].std(), strict=False
        ):
            verdict = judge(f"{np.log(value):.3f}", mean, spread / np.sqrt(len(repeats)), spread)
            rows.append({"criterion (log)": criterion, "changes": name, **verdict})
    section.printed_table(
        "table6",
        "Table 6 and (4.2), in logs",
        pd.DataFrame(rows),
        "The paper states neither its windows nor the density behind its Gelfand-Dey estimate.",
    )
    exact = cph.compare(repeats[0], ["evidence", "loo"])
    section.table(
        "exact_choice",
        "The exact evidence and leave-one-out scores",
        exact[["log_evidence", "log_bayes_factor", "elpd_loo"]].reset_index(),
    )
    factors = np.exp(exact["log_evidence"] - exact["log_evidence"]["one"])
    section.text(
        f"The paper's Bayes factors for two changes are 4.02 and 53.9. The exact ones are {factors.iloc[1]:.3f}"
        f" in the windows and {factors.iloc[2]:.3f} anywhere."
    )
    figure, ((ax,),) = panels(1, 1)
    for name, marker in zip(models, "+o", strict=False):
        density = np.exp(jax.nn.logsumexp(repeats[0][name].pointwise_log_likelihood()[0, :, :-1], axis=0)) / 5000
        ax.plot(np.arange(1, density.size + 1), density, marker, fillstyle="none", markersize=4, label=name)
    ax.set(xlabel="Gap", ylabel="Predictive density (4.2), per day")
    ax.legend()
    section.figure("figure7", "Figure 7: predictive densities", figure)
