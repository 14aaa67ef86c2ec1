"""Achcar and Loibel (1997): leukemia, and two treatments"""

import numpy as np
import pandas as pd

import cphazard as cph

from ._page import Section, panels
from ._verdicts import densities, fit_many, judge, posterior_table

STATISTICS = "mean mode sd 2.5% 97.5%"
PRINTED = {
    "II": {
        "tau": "752.0304 738.3420 57.5157 628.1459 855.0770",
        "rate": "0.0020 0.0020 0.0003 0.0016 0.0026",
        "ratio": "0.1602 0.0961 0.1077 0.0149 0.4175",
    },
    "III": {"rate": "0.0020 0.0018 8.4e-5 0.001579 0.0026318", "ratio": "0.2099 0.2404 1.99e-3 0.12215 0.29894"},
    "V": {
        "rate": "0.04962 0.04722 0.00664 0.03616 0.06291",
        "ratio": "0.1639 0.1352 0.0484 0.04729 0.18227",
        "effect": "-2.9149 -3.0349 0.3470 -2.9108 -1.4325",
    },
    "VI": {
        "rate": "0.0501 0.0482 0.0045 0.0422 0.0592",
        "ratio": "0.1579 0.1630 0.0258 0.1107 0.2116",
        "effect": "-2.8974 -2.9293 0.1035 -3.1048 -2.6923",
    },
}
REASONS = {
    "II": (
        "The table does not follow from the stated model. The paper's conditional (21 ii) fixes the number of late"
        " events at 3, which holds at tau = 697 only. The ratio has no finite mean here."
    ),
    "III": "The printed standard deviations are 3 and 23 times too small for the table's own intervals.",
    "V": "The printed intervals of the ratio and the effect contradict the mean and standard deviation in their rows.",
}


def run(section: Section) -> None:
    leukemia = cph.datasets.leukemia()
    arms = cph.datasets.two_treatments()
    cases = {
        "II": (1, cph.StepHazard(rate_prior=(0, 0), tau_on="observations", boundary="after"), leukemia),
        "III": (2, cph.StepHazard(rate_prior=(4, 2048), ratio_prior=(18, 86), tau=697, boundary="after"), leukemia),
        "V": (4, cph.TwoArm([15, 25], (0, 0), (0, 0), "flat", boundary="after"), arms),
        "VI": (5, cph.TwoArm([15, 25], (53, 1065.9), (12, 77), (-2.9079, 0.11), boundary="after"), arms),
    }
    for table, (figure_number, model, data) in cases.items():
        found = fit_many(section, model, data).draws
        ratio = found["ratio"] if "ratio" in found else found["rate"][..., 1] / found["rate"][..., 0]
        every = {
            "tau": found["tau"][..., 0],
            "rate": found["rate"][..., 0],
            "ratio": ratio,
            "effect": found.get("effect"),
        }
        draws = {name: every[name] for name in PRINTED[table]}
        verdicts = posterior_table(draws, STATISTICS, PRINTED[table], 500)
        section.printed_table(f"table{table}", f"Table {table}", verdicts, REASONS.get(table))
        # Under the 1/rate prior the ratio has a tail so long that only its logarithm can be drawn.
        shown = {
            ("log ratio" if n == "ratio" and table == "II" else n): (np.log(v) if n == "ratio" and table == "II" else v)
            for n, v in draws.items()
        }
        densities(section, f"figure{figure_number}", f"Figure {figure_number}: the posterior of Table {table}", shown)

    one = cph.mle(cph.StepHazard(tau=697, boundary="after"), leukemia)
    two = cph.mle(cases["V"][1], arms)
    early = np.minimum(leukemia.time, 697).sum()
    numbers = {
        "leukemia rate": ("0.00204", one["rate"][0]),
        "leukemia ratio": ("0.21046", one["rate"][1] / one["rate"][0]),
        "leukemia exposure before 697": ("23511", early),
        "leukemia exposure after 697": ("6982", leukemia.time.sum() - early),
        "two treatments rate": ("0.04978", two["rate"][0]),
        "two treatments ratio": ("0.1594", two["ratio"]),
        "two treatments effect": ("-2.9079", two["effect"]),
    }
    rows = [{"quantity": name, **judge(printed, float(ours))} for name, (printed, ours) in numbers.items()]
    section.printed_table(
        "mle",
        "Estimates in the text",
        pd.DataFrame(rows),
        "The listed leukemia times do not add up to the printed exposures. The paper's own counts give an effect of"
        " -2.9078.",
    )

    figure, (axes,) = panels(1, 2)
    for arm, (ax, tau) in enumerate(zip(axes, (15, 25), strict=True)):
        times = np.sort(arms.time[arms.group == arm])
        ax.plot(np.log(times[:-1]), np.log(-np.log1p(-np.arange(1, times.size) / times.size)), ".")
        ax.axvline(np.log(tau), linestyle="--", color="grey")
        ax.set(xlabel="log time (days)", ylabel="log cumulative hazard", title=f"Treatment {arm + 1}, tau = {tau}")
    section.figure("figure3", "Figure 3: Kaplan-Meier cumulative hazards", figure)
