"""What users wait for: whole commands, on an empty cache and on a full one."""

import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from ..trials import trial
from .measure import Rows, command, imports, verdict


def stepped(events: int) -> np.ndarray:
    """The gaps of a process with three changes."""
    rates = np.repeat([1.0, 1.5, 0.7, 1.2], [events // 5, 3 * events // 10, 3 * events // 10, events // 5])
    return np.random.default_rng(0).exponential(1 / rates)


def with_covariate(rows: int) -> pd.DataFrame:
    """Weibull lifetimes with one change."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    mass = rng.exponential(size=rows) / np.exp(0.5 * x)
    life = np.where(mass < 0.5, mass, 0.5 + (mass - 0.5) / 0.4) ** (1 / 1.3)
    return pd.DataFrame({"time": np.minimum(life, 4.0), "event": 1 * (life < 4.0), "x": x})


def against_imports(name: str, cache: str, arguments: list[str], target: float | None, repeats: int) -> dict[str, Any]:
    """One run on an empty cache, then the median of cached runs, each timed next to the imports."""
    first = command(cache, *arguments)
    runs = [(imports(), command(cache, *arguments)) for _ in range(repeats)]
    ratio = median(run.seconds / base for base, run in runs)
    times = {"first s": first.seconds, "cached s": median(run.seconds for _, run in runs)}
    row = {"command": name, **times, "peak MB": runs[0][1].megabytes, "imports": ratio}
    return row if target is None else {**row, **verdict(ratio, target, False)}


def commands() -> Rows:
    """Whole commands, in units of the time that Python takes to import JAX and pandas."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        rows = [against_imports("fit leukemia", cache, ["fit", "leukemia"], 1.25, 7)]
        for events, target, repeats in ((5000, 2.5, 3), (100_000, 20, 1), (1_000_000, None, 1)):
            file = f"{folder}/{events}.csv"
            pd.DataFrame({"gap": stepped(events)}).to_csv(file, index=False)
            arguments = ["fit", file, "--model", "events", "--gaps", "gap", "--changes", "auto"]
            rows.append(against_imports(f"auto, {events:,} events", cache, arguments, target, repeats))
    small, large = rows[-2:]
    growth = large["cached s"] / small["cached s"]
    small.update(target="at most 20, and 2 GB", verdict=small["verdict"] if small["peak MB"] < 2048 else "MISSED")
    large.update(growth=growth, target="growth at most 30, and 4 GB")
    large["verdict"] = "met" if growth <= 30 and large["peak MB"] < 4096 else "MISSED"
    return rows


def first_runs() -> Rows:
    """Whole commands on an empty cache, in the same units, and the seconds of a second run."""
    rows = []
    regression = ["--covariates", "x", "--method", "mle"]
    with tempfile.TemporaryDirectory() as folder:
        with_covariate(800).to_csv(file := f"{folder}/rows.csv", index=False)
        for name, arguments, target in (
            ("Weibull mle, 800 rows, one covariate", [file, "--model", "weibull", *regression], 10),
            ("step mle, the same", [file, *regression], None),
            (
                "two arms, mle",
                ["two_treatments", "--model", "two-arm", "--group", "treatment", "--method", "mle"],
                None,
            ),
            ("Weibull, leukemia", ["leukemia", "--model", "weibull"], None),
            ("bathtub, leukemia", ["leukemia", "--model", "bathtub"], None),
            ("auto, leukemia", ["leukemia", "--changes", "auto"], None),
        ):
            with tempfile.TemporaryDirectory() as cache:
                base = imports()
                first = command(cache, "fit", *arguments)
                second = command(cache, "fit", *arguments)
                stored = sum(path.stat().st_size for path in Path(cache).iterdir()) / 2**20
            row = {
                "command": name,
                "first s": first.seconds,
                "cached s": second.seconds,
                "cache MB": stored,
                "imports": first.seconds / base,
            }
            rows.append(row if target is None else {**row, **verdict(first.seconds / base, target, False)})
    return rows


def _lifetimes(rows: int, kind: str) -> pd.DataFrame:
    """Censored lifetimes under one of a few hazards. Those of ``whole numbers`` are stepped, and rounded up."""
    rng = np.random.default_rng(rows)
    mass = rng.exponential(size=rows)
    stepped_life = np.where(mass < 0.5, mass, 0.5 + (mass - 0.5) / 0.25)
    life = {
        "constant": 3 * mass,
        "stepped": stepped_life,
        "whole numbers": stepped_life,
        "Weibull": 3 * mass ** (1 / 1.6),
        "bathtub": np.minimum(16 * mass**2, 5 * rng.weibull(4, rows)),
    }[kind]
    time = np.ceil(6 * np.minimum(life, 6.0)) if kind == "whole numbers" else np.minimum(life, 6.0)
    return pd.DataFrame({"time": time, "event": 1 * (life < 6.0)})


def analysis() -> Rows:
    """The whole command `analyse`, in imports: the median of three runs, each on an empty cache."""
    rows = []
    for size, kind, target in (
        (150, "stepped", 8),
        (700, "Weibull", 4),
        (800, "whole numbers", 4),
        (1500, "bathtub", 4),
        (2000, "stepped", 4),
    ):
        runs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
                _lifetimes(size, kind).to_csv(file := f"{folder}/rows.csv", index=False)
                base = imports()
                run = command(cache, "analyse", file)
                runs.append((run.seconds / base, run.seconds, run.megabytes, len(list(Path(cache).iterdir()))))
        ratio, seconds, megabytes, programs = sorted(runs)[1]
        row = {"rows": size, "data": kind, "seconds": seconds, "peak MB": megabytes, "programs": programs}
        rows.append({**row, "imports": ratio, **verdict(ratio, target, False)})
    return rows


def trial_analysis() -> Rows:
    """The same on two arms of 300, with every kind of effect: on an empty cache, and then on that one."""
    rows = []
    for effect, times in (
        ("proportional", "exact"),
        ("none", "exact"),
        ("smooth", "exact"),
        ("crossing", "exact"),
        ("proportional", "whole months"),
        ("delayed", "scans, and deaths"),
    ):
        data = trial("Weibull", effect, 0)
        rng = np.random.default_rng(0)
        at_scans = np.ceil(data.time / 2) * 2 + rng.uniform(-0.1, 0.1, 600)
        time = {
            "exact": data.time,
            "whole months": np.ceil(data.time),
            "scans, and deaths": np.where((data.event > 0) & (rng.random(600) < 0.85), at_scans, data.time),
        }[times]
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
            table = pd.DataFrame({"time": time, "event": data.event, "arm": data.covariates[:, 0]})
            table.to_csv(file := f"{folder}/rows.csv", index=False)
            runs = [(imports(), command(cache, "analyse", file, "--covariates", "arm")) for _ in range(3)]
            programs = len(list(Path(cache).iterdir()))
        base = median(seconds for seconds, _ in runs)
        cold = runs[0][1].seconds
        warm = min(run.seconds for _, run in runs[1:])
        row = {"effect": effect, "times": times, "first s": cold, "cached s": warm, "programs": programs}
        row |= {"first, imports": cold / base, "cached, imports": warm / base, "target": "at most 15, and 6"}
        rows.append({**row, "verdict": "met" if cold <= 15 * base and warm <= 6 * base else "MISSED"})
    return rows


def large_analysis() -> Rows:
    """The same on 100,000 rows, whose steps are compiled: on an empty cache, and then on that one."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        with_covariate(100_000).drop(columns="x").to_csv(file := f"{folder}/rows.csv", index=False)
        cold, warm = (command(cache, "analyse", file) for _ in range(2))
    met = "met" if warm.seconds < 60 and warm.megabytes < 2048 else "MISSED"
    row = {"first s": cold.seconds, "cached s": warm.seconds, "peak MB": warm.megabytes}
    return [{**row, "target": "60 s, and 2 GB", "verdict": met}]
