"""Times that were rounded to a grid, and the periods that they stand for."""

from typing import Any

from ._pytree import array_module

ROUNDINGS = {"up": 1.0, "nearest": 0.5, "down": 0.0}  # the share of a period that lies before the time recorded
SLACK = 0.02  # of a period: how far a time may lie from the grid, as twelfths written with three decimals do


def grid_ends(time: Any, event: Any, entry: Any, weight: Any, resolution: Any, before: Any, cut: bool = True) -> Any:
    """The ends of times that were recorded to ``resolution``, with the share ``before`` of a period before each.

    With ``cut``, follow-up that ends inside the last period ends that period.
    """
    xp = array_module(time, event, entry, weight, resolution, before)

    def period(t: Any) -> tuple[Any, Any]:
        """The numbers of the period ends on both sides, or of the one that ``t`` lies on."""
        place = t / resolution + before
        place = xp.where(xp.abs(place - xp.round(place)) <= SLACK, xp.round(place), place)
        return xp.floor(place), xp.ceil(place)

    step = xp.round(time / resolution)
    first, last = period(time)
    numbers = [xp.where(event > 0, step, first), xp.where(event > 0, step + 1, last)]
    if entry is not None:  # a unit that fails in the period of its entry was there for all of it
        numbers += [xp.where(event > 0, xp.minimum(end, step), end) for end in period(entry)]
    ends = xp.maximum((xp.stack(numbers, axis=-1) - before) * resolution, 0.0)
    if not cut:
        return ends
    real = weight > 0
    top = xp.max(xp.where(real & (event == 0), time, 0.0), axis=-1, keepdims=True)
    latest = xp.max(xp.where(real, ends[..., 0], 0.0), axis=-1, keepdims=True)
    inside = (top > latest + SLACK * resolution) & (top < latest + (1 - SLACK) * resolution)
    inside &= top >= xp.max(xp.where(real, time, 0.0), axis=-1, keepdims=True)
    return xp.minimum(ends, xp.where(inside, top, xp.inf)[..., None])
