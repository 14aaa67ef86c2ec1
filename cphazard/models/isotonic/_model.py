"""The isotonic estimate of a falling hazard and of the end of burn-in: Joshi and MacEachern (1997)."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._checks import check_positive, refuse_events_at_zero
from ...data._compact import compact
from ...data._errors import InputError, Status, one_of
from ...data._floats import require_x64
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from ...data._pytree import first_failure
from ...runtime._compile import host_jit
from ...runtime._transforms import sealed
from .._findings import Findings, FlatLevel
from .._model import Model, rows_for
from .._parts import Likelihood, Method, Params, Parts, Summary
from .._simulation import simulate_lifetimes
from ._estimate import BOOTSTRAP_CELLS, Spec, bootstrap, hazard_interval, prepare, solve, tau_interval, tau_test
from ._likelihood import LIKELIHOOD


class Isotonic(Model):
    """The maximum likelihood estimate of a hazard that never rises and is constant from ``flat_from`` on.

    See Joshi and MacEachern (1997), Theorem 3.1. ``tau_epsilon`` is the last time at which the hazard is at
    least 1 + epsilon times its final level (1.4), or 0 where it never is.

    Args:
        epsilon: The tolerance, above 0.
        flat_from: T1. ``math.inf`` gives the unrestricted estimate.
        flat_quantile: T1 as a Kaplan-Meier quantile (Remark 3.4). The default is the median.
        rule: ``"end"`` of the last step that is high enough (1.4), the ``"median"`` of the events in that step
            (section 4), or its ``"start"``.
        interval: ``"likelihood"`` ratio intervals, or the paper's ``"chernoff"`` intervals. ``"auto"`` takes
            the one that covers better in simulations: the first for the hazard, the second for ``tau_epsilon``.

    >>> data = Lifetimes([0.1, 0.2, 0.3, 4.0, 7.0, 12.0])
    >>> float(Isotonic(flat_from=2.0).estimate(data)["tau_epsilon"])
    0.3
    """

    def __init__(
        self,
        epsilon: Any = 0.05,
        flat_from: Any = None,
        flat_quantile: Any = None,
        *,
        rule: str = "end",
        interval: str = "auto",
    ) -> None:
        if flat_from is not None and flat_quantile is not None:
            raise InputError("Give `flat_from` or `flat_quantile`, and not both.")
        quantile = 0.5 if flat_from is None and flat_quantile is None else flat_quantile
        spec = Spec(
            check_positive("epsilon", epsilon),
            None if flat_from is None else check_positive("flat_from", flat_from, np.inf, True),
            None if quantile is None else check_positive("flat_quantile", quantile, 1.0),
            one_of("rule", rule, ("end", "median", "start")),
            one_of("interval", interval, ("auto", "likelihood", "chernoff")),
        )
        self._set(_spec=spec)

    def estimate(self, data: Lifetimes) -> Params:
        """The estimate, in pure JAX. Under ``jit`` the parts that go unused cost nothing.

        Returns ``tau_epsilon``, ``flat_from``, the final ``flat_rate``, a ``status``, and the hazard as
        ``rate[i]`` up to and with ``knots[i]``. With a bad status, ``tau_epsilon`` is NaN.
        """
        require_x64("The isotonic estimate")
        return sealed(_estimate)(self._spec, rows_for(self, data))

    def hazard_interval(self, data: Lifetimes, t: Any, level: float = 0.95) -> Array:
        """Pointwise limits of the hazard, on a last axis of two. ``level`` is 0.9, 0.95 or 0.99."""
        require_x64("The isotonic estimate")
        return sealed(partial(_hazard_interval, level))(self._spec, rows_for(self, data), jnp.asarray(t, float))

    def tau_interval(self, data: Lifetimes, level: float = 0.95) -> Array:
        """The two limits of ``tau_epsilon``. ``level`` is 0.9, 0.95 or 0.99."""
        require_x64("The isotonic estimate")
        return sealed(partial(_tau_interval, level))(self._spec, rows_for(self, data))

    def tau_test(self, data: Lifetimes, tau_epsilon: Any) -> Params:
        """The test of their section 3 that burn-in ends at ``tau_epsilon``, a time above 0. It needs exact times.

        Returns the ``statistic``, which is positive where the hazard is still too high then; its two-sided ``p_value``
        from Chernoff's distribution; and a ``status``. It accepts the times that the Chernoff interval holds.
        """
        require_x64("The isotonic estimate")
        rows = rows_for(self, data)
        if recorded(rows):
            raise InputError(
                "tau_test needs exact times. For intervals use tau_interval, which allows for their width."
            )
        return sealed(_tau_test)(self._spec, rows, jnp.asarray(check_positive("tau_epsilon", tau_epsilon), float))

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return LIKELIHOOD

    def _parts(self) -> Parts:
        return Parts(
            LIKELIHOOD,
            partial(_arguments, self._spec),
            partial(prepare, self._spec),
            lambda rows: {"mle": Method(direct=bootstrap)},
            _summary(self._spec),
            not_wrappable="It has no posterior. Use ShapeHazard('decreasing'), which asks the same of the hazard.",
            draw_size=lambda rows: 2 * BOOTSTRAP_CELLS,
            check=partial(
                refuse_events_at_zero, cause="A falling hazard can put an infinite spike on it, so no estimate exists"
            ),
        )


def _arguments(spec: Spec) -> dict[str, Any]:
    return {
        name: value if value is None or isinstance(value, str) else float(value) for name, value in vars(spec).items()
    }


def _summary(spec: Spec) -> Summary:
    def burn_in_interval(rows: Lifetimes, epsilon: float, level: float) -> np.ndarray:
        return np.asarray(_host_tau_interval(level, replace(spec, epsilon=epsilon), compact(rows)))

    return Summary(
        lambda draws, rows, stats: {name: draws[name] for name in ("tau_epsilon", "flat_rate")},
        lambda rows: Findings([FlatLevel(float(spec.epsilon), bool(spec.flat_from == np.inf))], []),
        lambda draws, rows, stats: {name: float(stats["estimate"][name]) for name in ("tau_epsilon", "flat_from")},
        hazard_band=lambda rows, t, level: np.asarray(_host_hazard_interval(level, spec, compact(rows), t)),
        burn_in_interval=burn_in_interval,
    )


def _estimate(spec: Spec, rows: Lifetimes) -> Params:
    setup = prepare(spec, rows)
    found = solve(setup)
    status = first_failure((setup.status != 0, setup.status), (~setup.settled, Status.NOT_CONVERGED))
    return {**found, "tau_epsilon": jnp.where(setup.status == 0, found["tau_epsilon"], jnp.nan), "status": status}


def _hazard_interval(level: float, spec: Spec, rows: Lifetimes, t: Array) -> Array:
    return hazard_interval(prepare(spec, rows), t, level)


def _tau_interval(level: float, spec: Spec, rows: Lifetimes) -> Array:
    return tau_interval(prepare(spec, rows), level)


def _tau_test(spec: Spec, rows: Lifetimes, tau_epsilon: Array) -> Params:
    return tau_test(prepare(spec, rows), tau_epsilon)


_host_hazard_interval = host_jit(_hazard_interval, static=(0,))
_host_tau_interval = host_jit(_tau_interval, static=(0,))
