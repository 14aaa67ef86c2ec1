"""What was assumed about how the times were recorded."""

import numpy as np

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


def _period(step: float | None, rounded: str) -> str:
    if step is None:
        return "its period"
    before, after = step * np.array([ROUNDINGS[rounded], 1 - ROUNDINGS[rounded]])
    return f"({f't - {before:g}' if before else 't'}, {f't + {after:g}' if after else 't'}]"
