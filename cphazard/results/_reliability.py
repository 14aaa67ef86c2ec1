"""The reliability engineer's questions, answered from any lifetime fit."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data._errors import InputError, whole_number
from ..kernels._batches import map_in_batches
from ..kernels._compile import host_jit
from ..models._isotonic import check_positive
from ..models._words import number, percent
from . import _curves as curves
from ._posterior import Posterior, in_x64

_BURN_IN_ROWS = ("time", "share_lost", "reliability_without", "reliability_with", "gain")
MAX_TABLE_NUMBERS = 2**28


@dataclass(frozen=True, eq=False)
class BurnIn:
    """How long to burn in, what it costs and what it buys.

    Attributes:
        table: Rows ``time``, ``share_lost``, ``reliability_without``, ``reliability_with`` and ``gain``.
        time: The time to use: the posterior median, or the estimate. It is 0 where no burn-in helps.
        helps: False where the hazard does not fall, or burn-in does not raise mission reliability.
        epsilon, mission: What was asked.
        message: The answer in words.
    """

    table: pd.DataFrame
    time: float
    helps: bool
    epsilon: float
    mission: float
    message: str

    def __str__(self) -> str:
        return self.message


class Reliability(Posterior):
    def rmst(self, horizon: Any, covariates: Any = None, *, group: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Restricted mean survival: the integral of S(t) from 0 to each horizon."""
        return self.mean_residual_life(0.0, horizon, covariates, group=group, level=level).drop(columns="age")

    def mean_residual_life(
        self, age: Any, horizon: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean further life, up to the time ``horizon`` (default: the end of follow-up), of a unit of that age."""
        self._need_lifetimes("Mean life")
        horizon = curves.check_times("horizon", curves.follow_up(self._rows) if horizon is None else horizon)
        age = curves.check_times("age", age)
        if (age.size != horizon.size and min(age.size, horizon.size) > 1) or np.any(age > horizon):
            raise InputError(
                "Each age needs a horizon at or after it: the horizon counts from time 0, not from the age."
            )
        age, horizon = np.broadcast_arrays(age, horizon)
        return self._for_each_row(
            covariates,
            group,
            lambda x: {"age": age, "horizon": horizon, **self._band(curves.residual_life, x, level, age, horizon)},
        )

    def quantile(self, p: Any, covariates: Any = None, *, group: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The time by which the share ``p`` has failed; inf for a draw whose hazard never gets there."""
        self._need_lifetimes("A lifetime quantile")
        p = np.array([check_positive("p", share, 1.0) for share in np.ravel(p).tolist()])
        return self._for_each_row(covariates, group, lambda x: {"p": p, **self._band(curves.quantile, x, level, p)})

    @in_x64
    def burn_in(
        self,
        epsilon: float = 0.05,
        mission: float | None = None,
        covariates: Any = None,
        *,
        group: Any = None,
        level: float = 0.95,
    ) -> BurnIn:
        """The time after which the hazard is within 1 + epsilon of its lowest level during follow-up.

        A bathtub hazard touches 0, so there it is the burn-in that maximises reliability over the mission.
        ``mission`` is the length of service that counts; the default is a tenth of follow-up.
        """
        self._need_lifetimes("Burn-in")
        horizon, epsilon = curves.follow_up(self._rows), float(check_positive("epsilon", epsilon))
        mission = float(check_positive("mission", horizon / 10 if mission is None else mission))
        band = self._band(curves.burn_in, self._one_row(covariates, group), level, epsilon, mission, horizon)
        table = pd.DataFrame(band, index=pd.Index(_BURN_IN_ROWS, name="quantity"))
        limits = [name for name in band if name.startswith("q")]
        if (own := self.model._burn_in_interval(self._rows, epsilon, level)) is not None:
            table.loc["time", limits] = own
        points = table[["mean" if "estimate" in self._stats else "median", *limits]].to_numpy()
        (time, low, high), lost, without, after, gain = points
        if time <= 0 or gain[0] <= 0:
            cause = "The hazard does not fall" if time <= 0 else "Reliability over the mission does not rise"
            return BurnIn(table, 0.0, False, epsilon, mission, f"{cause}, so no burn-in helps.")
        when = self._words.when
        message = (
            f"Burn in for {when(time)} ({100 * level:g}% interval {number(low)} to {when(high)}). That loses"
            f" {percent(lost[0])} of the units ({percent(lost[1])} to {percent(lost[2])}), and takes"
            f" reliability over a mission of {when(mission)} from {number(without[0], 4)} to"
            f" {number(after[0], 4)}: a gain of {self._words.spread(*gain)}."
        )
        if time + mission >= 0.95 * horizon:
            message += " The hazard is still falling near the end of follow-up, so the data set no shorter time."
        return BurnIn(table, float(time), True, epsilon, mission, message)

    @in_x64
    def predict_censored(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Predictive draws of the lifetimes that were censored (Ebrahimi et al. 1997, section 5).

        There is a row for each draw, and a column for each censored row of the data, labelled by its position.
        """
        self._need_lifetimes("Prediction of censored lifetimes")
        rows, total = self._rows, int(np.prod(self._shape))
        censored = np.flatnonzero((rows.event == 0) & (rows.weight > 0))
        draws = whole_number("draws", draws, 1, MAX_TABLE_NUMBERS // max(censored.size, 1))
        chosen = {name: a[np.arange(draws) * total // draws] for name, a in self._flat.items()}
        times = _predict(jax.random.key(seed), self.model, chosen, jax.tree.map(lambda a: a[censored], rows))
        return pd.DataFrame(np.asarray(times), columns=pd.Index(censored, name="row")).rename_axis("draw")


@host_jit
def _predict(key: jax.Array, model: Any, draws: Any, rows: Any) -> jax.Array:
    keys = jax.random.split(key, len(jax.tree.leaves(draws)[0]))
    return map_in_batches(
        lambda key, params: model._draw_times(key, params, rows.time, model._row_inputs(rows)), (keys, draws), 16
    )
