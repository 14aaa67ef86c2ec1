"""Write the stored files that every later release must open: python tests/stored.py FOLDER [NAME...]

Run it once for each new format version, into a new folder. Never write over an old one.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import cphazard as cph

SCENARIOS = [{"n": 10, "rate": 1.0}, {"n": 10, "rate": 2.0}]


def simulate(key, s):
    import jax

    return jax.random.exponential(key, (s["n"],)) / s["rate"]


def rate_interval(key, times, s):
    from scipy.stats import gamma

    low, high = gamma.ppf([0.05, 0.95], s["n"])
    return 1 / times.mean(), low / times.sum(), high / times.sum()


def study(replicates, **options):
    return cph.run_study(SCENARIOS, simulate, {"rate": rate_interval}, lambda s: s["rate"], replicates, **options)


def returns():
    """A chart with a bad half-year, some units dead on arrival, a warranty and a lag."""
    months = pd.period_range("2023-01", periods=12, freq="M").astype(str)
    age = np.arange(12) - np.arange(12)[:, None]
    counts = np.where(age < 0, np.nan, np.where(age == 0, 3, 6) * np.where(np.arange(12) < 6, 1, 3)[:, None])
    chart = pd.DataFrame(counts, columns=months).assign(month=months, shipped=2000, DOA=4)
    return cph.read_nevada(chart[["month", "shipped", "DOA", *months]], warranty="9 months", lag=3)


def noisy_days():
    """Daily counts with quiet weekends."""
    return cph.Events.from_counts([9, 14, 6, 21, 11, 2, 5] * 3, unit="days").with_season([1, 1, 1, 1, 1, 0.3, 0.3])


def watched_parts():
    """Weekly counts of three parts. Those of the valve are three times as high from week 35.

    tests/data/monitor_format_1.state is what monitor(60, 0.05).update made of the first 49 weeks.
    """
    week = np.tile(np.arange(50), 3)
    part = np.repeat(["pump", "valve", "seal"], 50)
    count = (6 + week * 7 % 5 + (part == "seal")) * np.where((part == "valve") & (week >= 35), 3, 1)
    return pd.DataFrame(
        {"part": part, "week": pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * week, "D"), "count": count}
    )


def scanned_trial():
    """Crossing hazards under a schedule of scans, with a few deaths between them."""
    rng = np.random.default_rng(0)
    line = np.arange(160) % 2
    mass = rng.exponential(size=160) * 120
    life = np.where(line, np.where(mass < 120, mass / 3, 40 + (mass - 120) * 4), mass)
    seen = np.where(rng.random(160) < 0.1, life, np.ceil(life / 20) * 20 + rng.uniform(-1, 1, 160))
    table = {"time": np.minimum(seen, 300), "event": seen < 300, "age": np.arange(160) % 5, "line": list("ab") * 80}
    return cph.read_lifetimes(table, covariates="age,line", schedule=20)


def answers(fit):
    rows = {"age": 2.0, "line": "b"} if fit.data._labels.coding else None
    curve = fit.hazard([40.0, 150.0], rows)
    return {
        "model": type(fit.model).__name__,
        "means": fit.summary()["mean"].tolist(),
        "hazard": curve["mean"].tolist(),
        "band": curve["q975"].tolist(),
        **({"claims": fit.forecast([0, 90])["mean"].tolist()} if fit.data._labels.warranty else {}),
    }


def fits():
    import numpyro.distributions as dist

    small, rate = cph.datasets.insulation(), cph.Family.exponential((1, 100))
    frame = pd.DataFrame({"time": small.time, "event": 1, "age": np.arange(12) % 5, "line": list("abb") * 4})
    months = cph.Lifetimes([10.0, 20.0, 30.0, 50.0, 50.0], [1, 1, 1, 1, 0], weight=[20, 9, 7, 4, 30])
    spells = frame.assign(
        id=np.arange(12) // 2, entry=np.where(np.arange(12) % 2, np.roll(np.sort(small.time), 1), 0.0)
    )
    spells = spells.assign(time=np.sort(small.time), event=np.arange(12) % 4 == 1, on=np.arange(12) > 3)
    fleet = cph.Events.from_units([20.0, 70.0, 50.0], list("aab"), {"a": 200.0, "b": (30.0, 160.0), "c": 40.0})
    return {
        "effect": (cph.ChangingEffect("line", knots=3), cph.read_lifetimes(frame, covariates="age,line"), "auto"),
        "spells": (
            cph.StepHazard("auto", max_changes=2),
            cph.read_lifetimes(spells, covariates="age,line", id="id", running="on"),
            "auto",
        ),
        "fleet": (cph.EventRate(), fleet, "auto"),
        "rounded": (cph.StepHazard(), months, "auto"),
        "intervals": (cph.WeibullHazard(), cph.Lifetimes.from_intervals(small.time / 2, small.time), "auto"),
        "counts": (cph.EventRate(), cph.Events.from_counts([9, 7, 0, 2], [20, 60, 90, 130, 200], [1, 2, 2, 3]), "auto"),
        "step": (cph.StepHazard(), small, "auto"),
        "no_change": (cph.StepHazard(0), small, "auto"),
        "auto": (cph.StepHazard("auto", max_changes=2), small, "auto"),
        "mle": (cph.StepHazard(), small, "mle"),
        "regression": (
            cph.StepHazard(segment_effects=["line"]),
            cph.read_lifetimes(frame, formula="center(age) + line"),
            "gibbs",
        ),
        "weibull": (cph.WeibullHazard(tau=dist.LogNormal(4.0, 0.5)), small, "auto"),
        "general": (cph.ChangePointHazard(cph.Family.gompertz((1, 100), (0, 0.01)), rate), small, "gibbs"),
        "two_arm": (cph.TwoArm([15, (10, 100)]), cph.datasets.two_treatments(), "auto"),
        "events": (cph.EventRate(), cph.datasets.mine_explosions(), "auto"),
        "bathtub": (cph.Bathtub(), small, "auto"),
        "shape": (cph.ShapeHazard(), small, "auto"),
        "isotonic": (cph.Isotonic(), small, "auto"),
        "smooth": (cph.SmoothHazard(), small, "auto"),
        "warned": (cph.StepHazard(), cph.read_lifetimes({"time": [*small.time, 9999]}), "gibbs"),
        "risks": (cph.WeibullHazard(), small.with_log_risk(np.linspace(-1, 1, 12)), "auto"),
        "risks_of_waits": (cph.EventRate(), cph.Events(small.time, end=250).with_log_risk(np.arange(13) % 2), "auto"),
        "frailty": (cph.StepHazard(), cph.read_lifetimes(frame, covariates="age", cluster="line"), "auto"),
        "strata": (
            cph.Accelerated(cph.StepHazard()),
            cph.read_lifetimes(frame, formula="arrhenius(age, use=1)", strata="line"),
            "auto",
        ),
        "cure": (
            cph.Cure(cph.ParametricHazard("log_normal"), by=["line"]),
            cph.read_lifetimes(frame, covariates="line", life_table={"age": [0, 3], "rate": [0.1, 0.2]}, unit="days"),
            "auto",
        ),
        "causes": (cph.StepHazard(), cph.Lifetimes(small.time, cause=["wear", "leak", "censored"] * 4), "auto"),
        "rivals": (cph.StepHazard(), cph.Lifetimes(small.time, cause=[1, 2, 0] * 4).for_cause(1), "auto"),
        "sites": (
            cph.EventRate(),
            cph.Events.from_counts([9, 7, 0, 2], [[0, 90], [90, 200]] * 2, cluster=list("aabb")),
            "auto",
        ),
        "causes_analysis": (None, cph.Lifetimes(small.time, cause=["wear", "leak"] * 6), None),
        "clocks": (None, returns(), None),
        "trial": (None, scanned_trial(), None),
        "noisy": (cph.EventRate(dispersion="auto"), noisy_days(), "auto"),
        "analysis": (None, small, None),
        "screened": (None, cph.datasets.leukemia(), None),
    }


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for name in sys.argv[2:] or fits():
        model, data, method = fits()[name]
        fit = (
            cph.analyse(data, chains=1, draws=100, **({"effect_of": "line"} if name == "trial" else {}))
            if model is None
            else cph.fit(model, data, method, chains=2, draws=10, bootstrap=10)
        )
        fit.save(folder / f"{name}.nc")
        expected[name] = answers(fit)
    (folder / "answers.json").write_text(json.dumps(expected, indent=1))
    if not sys.argv[2:]:
        study(300, checkpoint=folder / "study.json", keep=True)
