"""Rounded times: no change is invented, and a real one is found

Lifetimes are drawn in NumPy, recorded in whole months, and given to ``fit`` with no word on how they were recorded.
Under random censoring the censored times are rounded like the failures.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import cphazard as cph
from cphazard.replication._page import Section

ROUNDINGS: dict[str, Any] = {"up": np.ceil, "down": np.floor, "nearest": np.round}
RATE = 0.1
MONTHS = 24.0
CONSTANT = cph.Family.exponential((0.5, 5.0))


def lifetimes(rng: Any, rows: int, censoring: str, rates: Any = (RATE, RATE), tau: float = 1.0) -> tuple[Any, Any]:
    mass = rng.exponential(size=rows)
    life = np.where(mass < rates[0] * tau, mass / rates[0], tau + (mass - rates[0] * tau) / rates[1])
    limit = MONTHS if censoring == "fixed" else np.minimum(rng.uniform(0, 1.5 * MONTHS, rows), MONTHS)
    return np.minimum(life, limit), life <= limit


def _settings(sizes: tuple[int, ...]) -> Iterator[tuple[Any, int, str]]:
    for rows, censoring in itertools.product(sizes, ("fixed", "random")):
        yield np.random.default_rng([rows, len(censoring)]), rows, censoring


def _log_factor(name: str, time: Any, event: Any, **recording: Any) -> float:
    """The log Bayes factor for a change, against the same model without one."""
    if name == "events":
        log = cph.Events(time, end=MONTHS, **recording)
        return cph.fit(cph.EventRate(), log, draws=10).change_evidence().value
    data = cph.Lifetimes(time, event, group=np.arange(time.size) % 2 if name == "two arms" else None, **recording)
    if name == "step":
        return cph.fit(cph.StepHazard(), data, draws=10).change_evidence().value
    model = {
        "Weibull": cph.WeibullHazard(),
        "two arms": cph.TwoArm(),
        "two families": cph.ChangePointHazard(CONSTANT, CONSTANT),
    }
    fit = cph.fit(model[name], data, "gibbs", chains=2, draws=400, warmup=100)
    if name == "Weibull":
        return fit.change_evidence().value
    none = cph.StepHazard(0, rate_prior=(0.5, 5.0) if name == "two families" else None)
    return fit.evidence().value - cph.fit(none, cph.Lifetimes(time, event, **recording), draws=10).evidence().value


def false_changes(name: str, sizes: tuple[int, ...], samples: int) -> list[dict[str, Any]]:
    found = []
    for rng, rows, censoring in _settings(sizes):
        if name == "events" and censoring == "random":
            continue
        for _ in range(samples):
            time, event = (rng.uniform(0, MONTHS, rows), None) if name == "events" else lifetimes(rng, rows, censoring)
            row = {"model": name, "rows": rows, "censoring": censoring}
            row["unrounded"] = _log_factor(name, time, event, resolution="exact") > np.log(10)
            found.append(
                {**row, **{way: _log_factor(name, f(time), event) > np.log(10) for way, f in ROUNDINGS.items()}}
            )
    return found


def _most_probable(fit: cph.Fit) -> int:
    return int(np.argmax(fit.extras["changes_probability"]))


def _auto(time: Any, event: Any, draws: int = 10) -> cph.Fit:
    return cph.fit(cph.StepHazard("auto"), cph.Lifetimes(time, event), chains=1, draws=draws)


def _peaks(model: Any, time: Any, event: Any, **recording: Any) -> float:
    """How far the fitted hazard strays upwards from the truth during the first two and the last two months."""
    fit = cph.fit(model, cph.Lifetimes(time, event, **recording), chains=2, draws=60, warmup=60, bootstrap=2)
    risk = fit.cumulative_hazard([0.0, 2.0, MONTHS - 2, MONTHS])["mean"].to_numpy()
    return float(np.diff(risk)[::2].max() / 2 / RATE)


def run(section: Section) -> None:
    sizes = section.size((300, 3000, 30_000), (300,))
    found = false_changes("step", sizes, section.size(50, 5)) + false_changes("events", sizes, section.size(50, 5))
    for name in section.size(("Weibull", "two families", "two arms"), ("Weibull",)):
        found += false_changes(name, sizes[:2], section.size(4, 1)) + false_changes(name, sizes[2:], 1)
    table = pd.DataFrame(found).groupby(["model", "rows", "censoring"], sort=False)
    table = table.sum().assign(samples=table.size()).reset_index()
    section.table("false_changes", "Samples of a constant hazard with a Bayes factor over 10 for a change", table)

    rows = []
    for rng, size, censoring in _settings(sizes):
        samples = [lifetimes(rng, size, censoring) for _ in range(section.size(30, 2))]
        none = {way: np.mean([_most_probable(_auto(f(t), e)) == 0 for t, e in samples]) for way, f in ROUNDINGS.items()}
        rows.append({"rows": size, "censoring": censoring, "samples": len(samples), **none})
    section.table(
        "auto", "The share of those samples in which no change is the most probable number", pd.DataFrame(rows)
    )

    rows = []
    for name, model, most in (("bathtub", cph.Bathtub(), 3000), ("isotonic", cph.Isotonic(), 30_000)):
        for rng, size, censoring in _settings(tuple(size for size in sizes if size <= most)):
            time, event = lifetimes(rng, size, censoring)
            peaks = {way: _peaks(model, f(time), event) for way, f in ROUNDINGS.items()}
            unrounded = _peaks(model, time, event, resolution="exact")
            rows.append({"model": name, "rows": size, "censoring": censoring, "unrounded": unrounded, **peaks})
    section.text(
        "The bathtub and the isotonic estimate have no Bayes factor for a change, so their curves are checked."
    )
    section.table(
        "peaks",
        "The higher of the mean hazards of the first and the last two months, over the truth",
        pd.DataFrame(rows),
    )

    rows = []
    for (way, rounded), censoring in itertools.product(ROUNDINGS.items(), ("fixed", "random")):
        rng = np.random.default_rng(0)
        count = section.size(60, 1)
        early = [lifetimes(rng, 1000, censoring, (0.3, 0.06)) for _ in range(count)]
        fits = [
            _auto(rounded(t), e, 2000)
            for t, e in (lifetimes(rng, 3000, censoring, (0.15, 0.05), 5.5) for _ in range(count))
        ]
        taus = [fit.draws["tau"][fit.draws["changes"] == 1][:, 0] for fit in fits]
        rows.append(
            {
                "rounded": way,
                "censoring": censoring,
                "samples": count,
                "early fall found": np.mean([_log_factor("step", rounded(t), e) > np.log(10) for t, e in early]),
                "one change": np.mean([_most_probable(fit) == 1 for fit in fits]),
                "95% coverage": np.mean([tau.size > 0 and 0.025 < np.mean(tau < 5.5) < 0.975 for tau in taus]),
            }
        )
    section.text(
        "The early fall is from 0.3 to 0.06 after month 1, in 1,000 rows, and counts as found at a Bayes factor over"
        " 10. The other columns are for a fall from 0.15 to 0.05 at month 5.5, in 3,000 rows, with changes='auto'."
    )
    section.table("power", "Real changes", pd.DataFrame(rows))
