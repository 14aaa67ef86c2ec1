"""A smooth hazard that may rise and fall in any way."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...data._errors import one_of
from ...data._events import Events
from ...data._lifetimes import Lifetimes
from .. import _findings as findings
from .._dispersion import Dispersion, dispersion_column, dispersion_prior, need_counts
from .._model import Model
from .._parts import Baseline, Likelihood, Params, Parts, Stats, Summary
from .._regression import coef_columns
from .._simulation import simulate_lifetimes
from ..changepoint import _importance as importance
from . import _posterior as posterior
from ._density import CONTINUOUS, DENSITY, prior_draw


class SmoothHazard(Model):
    """A hazard with no jump and no assumed shape: a penalised linear spline for its logarithm. See docs/analyse.md.

    It takes ``Lifetimes`` or ``Events``. With covariates it is multiplied by exp(coef . x). A draw is the
    ``log_hazard`` at 20 ``knots``, between which it is straight in log(1 + t / ``offset``), and its ``roughness``.

    Args:
        axis: ``"log"``, on which the smoothest hazard is a Weibull's; or ``"linear"``, on which it is exponential
            growth or decay, as suits calendar time.
        dispersion: For counts per period, as for ``EventRate``.

    >>> params = {"knots": [0.0, 3.0], "log_hazard": np.log([1.0, 4.0]), "offset": 1.0}
    >>> SmoothHazard().cumulative_hazard(params, [2.0, 4.0]).round(9).tolist()
    [4.0, 11.5]
    """

    def __init__(self, axis: str = "log", *, dispersion: Any = None) -> None:
        self._set(_spec=posterior.Spec(one_of("axis", axis, ("log", "linear")), dispersion_prior(dispersion)))

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return posterior.likelihood_of(self._spec)

    def _parts(self) -> Parts:
        prior = self._spec.dispersion
        completed = None if prior is None else posterior.with_its_dispersion
        return Parts(
            self._likelihood(),
            lambda: {"axis": self._spec.axis, **({} if prior is None else {"dispersion": prior.argument()})},
            partial(posterior.prepare, self._spec),
            lambda rows: {"importance": importance.method(posterior.target, completed)},
            Summary(_columns, partial(_findings, prior), lambda *_: {}, nonparametric=True),
            density=DENSITY,
            continuous=CONTINUOUS,
            prior_draw=prior_draw,
            fixed=lambda setup: {"tau_range": jnp.zeros((0, 2))},
            data_type=(Lifetimes, Events),
            baseline=Baseline(posterior.target, has_default_level=True),
            covariates=True,
            check=partial(need_counts, prior),
            draw_size=lambda rows: 24 * (posterior.KNOTS + len(rows.covariate_names)),
        )


def _columns(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    coefficients = coef_columns(draws, rows.covariate_names)
    roughness = {"roughness": draws["roughness"]} if "roughness" in draws else {}
    return {**roughness, **coefficients, **dispersion_column(draws)}


def _findings(dispersion: Dispersion | None, rows: Lifetimes) -> findings.Findings:
    note = findings.SplineNote(posterior.LEVEL_SD, posterior.TREND_SD, posterior.HUMP_SD, tuple(posterior.ROUGHNESS))
    notes: list[findings.Note] = [note]
    if rows.covariate_names:
        notes.append(findings.CoefNote(None))
    if dispersion is not None:
        notes.append(findings.DispersionNote(dispersion))
    return findings.Findings([findings.Curve()], notes)
