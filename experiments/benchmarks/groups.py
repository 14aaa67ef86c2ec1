"""Benchmarks of many groups, and of the monitor."""

import tempfile
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import cphazard as cph

from ..groups import Case, simulated
from .measure import Rows, command, timed, verdict

GROUPS = 10_000
PERIODS = 60
_LOOPED = 10  # groups, from which the time of a loop over all is reckoned


def many_groups() -> Rows:
    """scan on 10,000 groups of 60 periods: the whole command, and the call against a warm loop over fit."""
    rows = []
    for mean, dispersion in ((2.0, 0.0), (30.0, 0.4)):
        case = Case(GROUPS, GROUPS // 10, PERIODS, mean, dispersion=dispersion)
        counts = simulated(case, np.random.default_rng(0))[0]
        part, month = np.indices(counts.shape).reshape(2, -1)
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
            frame = pd.DataFrame({"part": part, "month": month, "count": counts.ravel().astype(int)})
            frame.to_csv(file := f"{folder}/parts.csv", index=False)
            cold, warm = (command(cache, "scan", file, "--by", "part", "--count", "count") for _ in range(2))
        groups = dict(enumerate(map(cph.Events.from_counts, counts)))
        row = {"mean": mean, "first s": cold.seconds, "cached s": warm.seconds, "peak MB": cold.megabytes}
        scan = timed(partial(cph.scan, cph.EventRate(), groups), 1).warm
        for looped in ("auto", None):  # the first is the model of the scan, and the second the default of fit
            loop = timed(partial(_loop, cph.EventRate(dispersion=looped), groups), 1).warm * GROUPS / _LOOPED
            times = {"scan s": scan, "dispersion of the loop": looped or "none", "loop s": loop, "ratio": loop / scan}
            rows.append({**row, **times, **verdict(loop / scan, 50)})
    return rows


def _loop(model: cph.EventRate, groups: dict[int, cph.Events]) -> None:
    with warnings.catch_warnings(action="ignore", category=cph.FitWarning):
        for group in range(_LOOPED):
            cph.fit(model, groups[group])


def monitor_step() -> Rows:
    """A step for each of 500 groups, early in their history and late."""
    watch = cph.monitor(groups=500)
    counts = np.random.default_rng(0).poisson(5.0, (100, 500)).astype(np.float32)
    feed = jax.jit(lambda states: jax.lax.scan(jax.vmap(watch.step), states, counts)[0])
    states = jax.vmap(lambda _: watch.init())(np.arange(500))
    rows = []
    for hundreds in range(101):
        if hundreds in (1, 100):
            seconds = timed(partial(feed, states)).warm
            rows.append({"periods so far": 100 * hundreds, "microseconds a step": 1e6 * seconds / counts.size})
        states = feed(states)
    return rows
