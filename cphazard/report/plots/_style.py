"""The colours and labels that all plots share."""

from typing import Any

from ...results._posterior import Posterior

COLOURS = ("#1f6fb2", "#d55e00", "#009e73", "#8e5ea2", "#b8860b", "#56b4e9")
DATA = "#555555"


def literal(text: Any) -> str:
    """Users' text must not be read as mathematics."""
    return str(text).replace("$", r"\$")


def new_axes() -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def colour_of(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def time_label(fit: Posterior, name: str = "Time") -> str:
    labels = fit.labels
    since = f" since {labels.origin[:10]}" if labels.origin else ""
    return f"{name} ({literal(labels.unit)}{since})" if labels.unit else f"{name} (unit of the data)"
