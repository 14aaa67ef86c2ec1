"""Benchmarks of returns from the field."""

import tempfile

from ..fleets import Fleet, simulate
from .measure import Rows, command


def million_returns() -> Rows:
    """The command analyse, with a forecast and a page, on a row for each of a million units in 60 monthly cohorts."""
    fleet = Fleet(
        10**6, 1826, 1e-4, early_until=120, bad_cohorts=(790, 1004), warranty=1096, mean_lag=45, by_month=True
    )
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        simulate(fleet, 0).table.to_csv(file := f"{folder}/returns.csv", index=False)
        options = (
            "--cut-off",
            fleet.cut_off,
            "--warranty",
            "3 years",
            "--forecast",
            "365",
            "--report",
            f"{folder}/a.html",
        )
        cold, warm = (command(cache, "analyse", file, *options) for _ in range(2))
    met = "met" if cold.seconds < 60 and cold.megabytes < 2048 else "MISSED"
    row = {"first s": cold.seconds, "cached s": warm.seconds, "peak MB": cold.megabytes}
    return [{**row, "target": "60 s, and 2 GB", "verdict": met}]
