"""The settings of both bathtub models, and the sizes of the arrays that they need."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...data._lifetimes import Lifetimes
from ...data._pytree import record, static
from .._priors import Prior
from ..changepoint._tau import TauPrior

SHAPES = ("constant", "decreasing", "increasing", "bathtub")
SIDES_ON = np.array([[False, False], [True, False], [False, True], [True, True]])


@record
class Spec:
    tau: TauPrior
    process: Any  # (c, b), each with a value for every piece if there are breaks; None for the default or the paper's
    coef_prior: Prior | None
    queries: Any  # times at which the exact mean is wanted
    order: str = static()
    paper: bool = static()
    max_events: int | None = static()
    max_mass: int = static()
    index: float = static(default=0.0)
    breaks: tuple[float, ...] = static(default=())  # the times at which c and b change
    shape: str | None = static(default=None)  # one of SHAPES, or "auto"; None for Ho's model, which has no floor
    floor: Any = None  # its gamma prior, or None for the default
    reversible: bool = static(default=False)  # see ``Side``
    width: float = static(default=1.0)  # a factor on the default size of the jumps

    def widened(self, width: float) -> "Spec":
        return replace(self, width=width)

    def default_c(self, rows: Lifetimes, xp: Any = jnp) -> Any:
        """The default c, times b^sigma. With a floor it grows with the events, as more of them resolve more steps."""
        events = xp.sum(rows.weight * rows.event)
        mass = 2.0 if self.shape is None else xp.clip(4 * xp.cbrt(events / 250), 4.0, 8.0)
        return mass / self.top(rows, xp, default=True)

    @property
    def log_shape_prior(self) -> np.ndarray:
        """The log prior probability of each of ``SHAPES``."""
        return (
            np.full(4, -math.log(4)) if self.shape == "auto" else np.where(np.array(SHAPES) == self.shape, 0.0, -np.inf)
        )

    @property
    def known(self) -> bool:
        """Whether the turning point is fixed."""
        return self.order != "any" or bool(self.tau.known[0])

    @property
    def anchored(self) -> bool:
        """Whether the process prior is for x = 0, and not for the mean covariates."""
        return self.paper or self.process is not None

    def sizes(self, rows: Lifetimes) -> "Sizes":
        return Sizes(self.max_events or rows.time.size, self.max_mass, self.index)

    def top(self, rows: Lifetimes, xp: Any = jnp, default: bool = False) -> Any:
        """A time past the last event, the end of follow-up and, unless ``default``, the range of tau."""
        top = xp.max(xp.where(rows.weight > 0, rows.time * xp.where(rows.event > 0, 1.1, 1.0), 0.0))
        return top if default or self.tau.entries[0] is None else xp.maximum(top, self.tau.entries[0][1])


class Sizes(NamedTuple):
    """What fixes the shapes of the arrays."""

    events: int
    mass: int  # c times the span, and times (G / b)^sigma at its largest
    sigma: float

    @property
    def room(self) -> int:
        """Room for the atoms with events on one side.

        The prior makes about mass * log(events) of them, and the data about events^(1/3).
        """
        decades = -math.expm1(-self.sigma * math.log(self.events)) / self.sigma if self.sigma else math.log(self.events)
        return min(self.events, int(12 + 1.5 * self.events ** (1 / 3) + 1.2 * self.mass * decades))

    @property
    def sticks(self) -> int:
        """Room for the atoms that hold no event."""
        return 32 + 6 * self.mass if self.sigma else 4 + 12 * self.mass
