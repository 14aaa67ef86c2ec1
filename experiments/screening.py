"""analyse against the same with every candidate fitted in full

By default analyse weighs its candidates by quick estimates, screens out those far behind, and draws from the rest with
little or nothing compiled. With thorough=True it fits each as fit would. Both are run here on the same samples.
"""

from typing import Any

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

from .analysis import TIMES, TRUTHS
from .hazards import END, Hazard, draw


def exact_times(truth: Hazard, rows: int, seed: Any) -> cph.Lifetimes:
    return cph.Lifetimes(*draw(truth, rows, seed))


def whole_numbers(truth: Hazard, rows: int, seed: Any) -> cph.Lifetimes:
    time, event = draw(truth, rows, seed)
    return cph.read_lifetimes({"time": np.ceil(time), "event": event}, resolution=1, rounded="up")


def inspections(truth: Hazard, rows: int, seed: Any) -> cph.Lifetimes:
    """Each unit is looked at every 4 units of time, from a start of its own."""
    time, event = draw(truth, rows, seed)
    phase = np.random.default_rng([1, *seed]).uniform(0, 4, rows)
    before = phase + 4 * np.floor((time - phase) / 4)
    is_seen = (event > 0) & (before + 4 < END)
    last_look = phase + 4 * np.floor((END - phase) / 4)
    return cph.Lifetimes.from_intervals(
        np.where(is_seen, np.maximum(before, 0.0), last_look), np.where(is_seen, before + 4, np.inf)
    )


def two_arms(truth: Hazard, rows: int, seed: Any) -> cph.Lifetimes:
    arms = draw(truth, rows // 2, [0, *seed]), draw(lambda t: 0.7 * truth(t), rows // 2, [1, *seed])
    time, event = np.concatenate(arms, axis=1)
    return cph.Lifetimes(time, event, group=np.repeat([0, 1], rows // 2))


def compared(data: cph.Lifetimes, seed: int) -> dict[str, Any]:
    quick = cph.analyse(data, seed=seed)
    full = cph.analyse(data, seed=seed, thorough=True)
    is_screened = quick.candidates["note"].str.startswith("Screened")
    # A Markov chain can stick in one mode. Its evidence then has no error, or is far too low.
    gaps = quick.candidates["log_evidence"] - full.candidates["log_evidence"]
    is_stuck = np.isinf(full.candidates["log_evidence_error"]) | ((gaps > 1) & ~is_screened)
    screened = quick.candidates[is_screened]
    fitted = pd.Series({name: fit.evidence().value for name, fit in quick.fits.items() if name in screened.index})
    weight = screened["weight"] * np.exp(fitted.astype(float) - screened["log_evidence"])
    probabilities = [name for name in quick.extras if name.startswith("prob_")]
    ours, theirs = (best.hazard(TIMES[::4]) for best in (quick, full))
    verdicts = [best.to_dict(TIMES[:1])["verdict"] for best in (quick, full)]
    return {
        "verdict": verdicts[0],
        "thorough verdict": verdicts[1],
        "stuck": bool(is_stuck.any()),
        "screened": int(is_screened.sum()),
        "their weight": weight.sum(),
        "gap in a log evidence": gaps[~is_screened & ~is_stuck].abs().max(),
        "gap in a probability": max(abs(quick.extras[name] - full.extras[name]) for name in probabilities),
        "gap in the hazard, in sd": ((ours["median"] - theirs["median"]).abs() / theirs["sd"]).max(),
    }


def run(section: Section) -> None:
    plans = section.size(
        (
            (exact_times, 120, 12),
            (exact_times, 1000, 3),
            (whole_numbers, 500, 3),
            (inspections, 120, 1),
            (two_arms, 240, 2),
        ),
        ((exact_times, 120, 1),),
    )
    samples = pd.DataFrame(
        {
            "data": recorded.__name__.replace("_", " "),
            "rows": rows,
            "truth": truth,
            **compared(recorded(TRUTHS[truth], rows, [31, rows, number]), number),
        }
        for recorded, rows, count in plans
        for truth in list(TRUTHS)[: section.size(None, 2)]
        for number in range(count)
    )
    differs = samples["verdict"] != samples["thorough verdict"]
    samples["differs, stuck"] = differs & samples["stuck"]
    samples["differs otherwise"] = differs & ~samples["stuck"]
    by_data = samples.groupby(["data", "rows"], sort=False)
    counts = by_data[["stuck", "differs, stuck", "differs otherwise", "screened"]].sum()
    largest = by_data[samples.filter(regex="^their|^gap").columns].max()
    summary = pd.concat([by_data.size().rename("samples"), counts, largest], axis=1).reset_index()
    section.table("summary", "Counts over the samples, and the largest of the weights and the gaps", summary)
    section.table("samples", "Each sample", samples)
