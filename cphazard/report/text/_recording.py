"""What was assumed about how the times were recorded."""

import numpy as np

from ...data._labels import Schedule
from ...data._rounding import ROUNDINGS
from ...results._posterior import Posterior
from ...results.answers._observed import censoring_counts

_WAYS = {"up": "rounded up to a", "down": "rounded down to a", "nearest": "rounded to the nearest"}
_REACHES = {
    "up": "since the time before",
    "down": "until the next time",
    "nearest": "halfway to the times on both sides",
}
_CONVENTIONS = {
    "censored": "Censored times count as rounded in the same way, since as recorded they would feign a change.",
    "last": "Follow-up counts as ending inside its last period, since as recorded it would feign a change there.",
    "entry": "Entry times count as rounded in the same way, since as recorded they would feign a change.",
    "pooled": "There are so many periods that runs of them were pooled.",
}


def recording_lines(fit: Posterior) -> list[str]:
    labels = fit.labels
    if labels.schedule is not None and labels.schedule.scans:
        return _schedule_lines(fit, labels.schedule)
    if labels.recorded == "intervals":
        counts = censoring_counts(fit.compact)
        return [f"Times: {', '.join(f'{count:,.10g} {kind}' for kind, count in counts.items() if count)}."]
    if labels.rounded is None or labels.recorded != "periods":
        return []
    if labels.resolution is None and "resolution" in labels.assumed:
        line = f"Tied times lie on no grid. Each tie is taken as an interval, {_REACHES[labels.rounded]}."
    else:
        verb = "look" if {"resolution", "rounded"} & set(labels.assumed) else "are"
        step = "a period" if labels.resolution is None else f"{labels.resolution:g}"
        line = f"The times {verb} {_WAYS[labels.rounded]} multiple of {step}"
        line += f", so an event at t is taken to lie in {_period(labels.resolution, labels.rounded)}."
    if {"resolution", "rounded"} & set(labels.assumed):
        line += " Give `resolution` and `rounded` if you know them, or `resolution='exact'` if the ties are real."
    return [line, *(text for name, text in _CONVENTIONS.items() if name in labels.assumed)]


def _schedule_lines(fit: Posterior, schedule: Schedule) -> list[str]:
    unit = f" {fit.labels.unit}" if fit.labels.unit else ""
    scans = np.array(schedule.scans)
    spacings = np.diff(scans, prepend=0.0)
    ends = np.flatnonzero(~np.isclose(spacings[1:], spacings[:-1], rtol=0.02))
    runs = [
        f"every {spacings[last]:.3g} until {scans[last]:.3g}" if last > first else f"at {scans[last]:.3g}"
        for first, last in zip(np.append(0, ends + 1), ends, strict=False)
    ]
    when = ", then ".join([*runs, f"every {spacings[-1]:.3g}{unit}"])
    rows = fit.rows
    at_scans = rows.weight @ (rows.event * np.isin(rows.time, scans))
    is_assumed = "schedule" in fit.labels.assumed
    line = (
        f"{'The events heap as if they were seen at scans' if is_assumed else 'Scans come'} {when}. The"
        f" {at_scans:,.10g} events within {schedule.window:.2g} of a scan are taken to lie since the scan before"
    )
    line += f", and the other {fit.events - at_scans:,.10g} stay as recorded." if fit.events > at_scans else "."
    line += " A unit that is censored between scans counts as free of those events only up to its last one." * (
        "last scan" in fit.labels.assumed
    )
    return [line + " Give the `schedule` if you know it, or `schedule='none'` if the heaps are real." * is_assumed]


def _period(step: float | None, rounded: str) -> str:
    if step is None:
        return "its period"
    before, after = step * np.array([ROUNDINGS[rounded], 1 - ROUNDINGS[rounded]])
    return f"({f't - {before:g}' if before else 't'}, {f't + {after:g}' if after else 't'}]"
