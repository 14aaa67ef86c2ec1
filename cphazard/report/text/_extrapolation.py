"""Which answers rest on times that the data do not cover, and the sentences that say so."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...results._axis import first_time, follow_up
from ...results.checks._unobserved import rests_on, time_inside, unobserved_stretches
from .._words import Words, number

_WARNED_SHARE = 0.05  # of follow-up with nobody at risk


class Extrapolation(NamedTuple):
    marked: np.ndarray  # for each line of the answer
    note: str | None


def nobody_at_risk(words: Words, stretches: np.ndarray) -> str:
    """The longest of the stretches in words, such as "nobody was at risk from 0 to 1,000 days"."""
    start, stop = stretches[np.argmax(stretches[:, 1] - stretches[:, 0])]
    others = len(stretches) - 1
    more = f", nor in {others:,} shorter stretch{'es' * (others > 1)}" if others else ""
    return f"nobody was at risk from {words.label(start) or number(start)} to {words.when(stop)}{more}"


def unobserved_warnings(words: Words) -> list[str]:
    rows = words.fit.compact
    stretches = unobserved_stretches(rows)
    if not words.fit.lifetimes or time_inside(stretches, 0.0, follow_up(rows)) <= _WARNED_SHARE * follow_up(rows):
        return []
    return [
        f"The data do not cover all of follow-up: {nobody_at_risk(words, stretches)}. The hazard there comes from the"
        " model alone, and survival, mean life and quantiles rest on it. Report the hazard where units were at risk,"
        " or the mean residual life from such an age."
    ]


def endless_doubt(table: pd.DataFrame) -> str | None:
    """The sentence for a mean survival that some draws put at infinity."""
    if "discount" not in table or np.isfinite(table["mean"]).all():
        return None
    return (
        "Under some draws survival never falls to 0, or too slowly, so the mean is infinite. Give a finite horizon or a"
        " `discount`, or bound survival with a `life_table`."
    )


def extrapolation_of(words: Words, table: pd.DataFrame, of_one_moment: bool = False) -> Extrapolation:
    """Which lines of a table of answers lie outside the data, and the sentence that says so.

    An answer that is ``of_one_moment``, as a hazard is, does not rest on earlier times.
    """
    rows = words.fit.on_baseline_clock
    speed = np.array(table.attrs.get("speed", 1.0))  # of each line's clock
    column = words.fit.centre if "p" in table else "horizon" if "horizon" in table else "t"
    stop = table[column].to_numpy(float) * speed
    if of_one_moment:
        start = stop
    else:
        start = table["age"].to_numpy(float) * speed if "age" in table else np.minimum(first_time(rows), stop)

    end = follow_up(rows)
    data_end = f"the data end at {words.when(end / speed.max())}" + " on this clock" * bool(words.fit.speed_places)
    stretches = unobserved_stretches(rows)
    past_the_end = stop > end * (1 + 1e-9)
    in_a_gap = rests_on(stretches, start, stop)
    marked = past_the_end | in_a_gap

    if in_a_gap.any():
        reached = stretches[(stretches[:, 0] < stop[in_a_gap].max()) & (stretches[:, 1] > start[in_a_gap].min())]
        causes = nobody_at_risk(words, reached) + (f", and {data_end}" if past_the_end.any() else "")
        what = "The answer" if marked.all() else "Every answer that rests on times with nobody at risk"
        return Extrapolation(marked, f"{what} is an extrapolation: {causes}. The model is only assumed to hold there.")
    if past_the_end.any():
        what = "The answer" if marked.all() else "Every answer past the end of follow-up"
        note = f"{what} is an extrapolation: {data_end}, and the model is only assumed to hold after that."
        return Extrapolation(marked, note)
    upper = [name for name in table if name[0] == "q" and name[1:].isdigit()][-1]
    if "p" in table and (table[upper] * speed > end).any():
        return Extrapolation(marked, f"An upper limit is an extrapolation: {data_end}.")
    return Extrapolation(marked, None)
