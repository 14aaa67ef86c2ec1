"""The plot of a convergence study."""

from typing import Any

import pandas as pd

from ...data._errors import InputError
from ._style import COLOURS, DATA, colour_of, literal

_LABELS = {"nested_rhat": "Nested R-hat − 1", "distance": "Kolmogorov distance to the exact posterior"}


def convergence_plot(table: pd.DataFrame, limits: dict[str, float], axes: Any) -> Any:
    """Each measure that the table holds against the sweep, with its limit. It returns the figure."""
    measures = [name for name in _LABELS if table[name].notna().any()]
    if axes is None:
        from matplotlib import pyplot

        size = (4.5 * len(measures) + 2, 3.8)
        axes = pyplot.subplots(1, len(measures), figsize=size, layout="constrained", squeeze=False)[1][0]
    elif not hasattr(axes, "__len__") or len(axes) < len(measures):
        raise InputError(f"This plot has {len(measures)} panels. Give `ax` a list of as many axes, or leave it out.")
    for ax, measure in zip(axes, measures, strict=False):
        origin = 1.0 if measure == "nested_rhat" else 0.0
        for index, (name, part) in enumerate(table.groupby("quantity", sort=False)):
            style = "-" if index < len(COLOURS) else "--"
            ax.loglog(part["sweep"], part[measure] - origin, style, color=colour_of(index), label=literal(name), lw=1)
        ax.axhline(limits[measure] - origin, color=DATA, linestyle=":", label="Limit of converged chains")
        ax.set(xlabel="Sweep", ylabel=_LABELS[measure])
    axes[len(measures) - 1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.0, 1.0))
    return axes[0].figure
