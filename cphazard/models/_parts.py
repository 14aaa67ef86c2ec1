"""The records of functions that a model offers. It leaves out those that it lacks.

A *setup* is a family's own pytree of everything that its methods share: tables, resolved priors and a ``status``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from ..data._lifetimes import Lifetimes
from ..kernels._hamiltonian import Hamiltonian
from ..runtime._stages import Stages
from ._dispersion import Dispersion
from ._findings import Findings

Params: TypeAlias = dict[str, Any]
Stats: TypeAlias = dict[str, Any]
Setup: TypeAlias = Any
Curve: TypeAlias = Callable[[Params, Array, Any], Array]  # of the parameters, times, and covariates or arms


class Likelihood(NamedTuple):
    """A hazard curve indexed by parameters. The functions take checked parameters, as arrays."""

    ranks: dict[str, int]  # the parameters that it needs, with the number of axes of each
    hazard: Curve
    cumulative: Curve
    check: Callable[[Params, Any], None]  # refuses parameters that contradict each other or x
    positive: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    fixed: tuple[str, ...] = ()  # the parameters that are the same in every draw of a fit
    by_arm: bool = False  # x is the arm, not covariates
    time_at: Curve | None = None  # the inverse of ``cumulative``, where that is cheaper than a search
    draw_times: Callable[[Array, Params, Array, Any], Array] | None = None  # where that is cheaper still
    breaks: Callable[[Params], Array] = lambda params: params["tau"]  # where the hazard may jump
    stepped: bool = False  # whether it is constant between those
    jumps_at_tau: bool = False  # whether it may, so that no gradient may move tau
    # When the hazard is within 1 + epsilon of its lowest level before a horizon, in place of a search.
    settling: Callable[[Params, Array, Array, Any], Array] | None = None
    breaks_at: Callable[[Params, Any], Array] | None = None  # where the breaks depend on x
    has_ascending_tau: bool = True  # not so where arms or strata each have their own
    # The curves that the data's own rows follow, if not these. They take a row's cluster as a last column of x.
    of_units: "Likelihood | None" = None
    # The hazard and cumulative hazard, of times and x, that no risk multiplies; and the curves without them.
    background: Callable[[Array, Any], tuple[Array, Array]] | None = None
    excess: "Likelihood | None" = None
    dispersion: Dispersion | None = None  # its prior, where counts may vary more than Poisson's

    def breaks_for(self, params: Params, x: Any) -> Array:
        """Where the hazard of a unit with this ``x`` may jump."""
        return self.breaks(params) if self.breaks_at is None else self.breaks_at(params, x)


class Chain(NamedTuple):
    """One Markov chain. ``init`` takes parameters or None, and also says whether that start is possible."""

    init: Callable[[Array, Params | None], tuple[Any, Array]]
    step: Callable[[Array, Any], tuple[Any, Stats]]
    draw: Callable[[Array, Any], Params]


class Method(NamedTuple):
    """A way to fit: a ``chain``, or ``direct`` draws (of key, setup and number).

    Direct draws that can take long are ``staged`` instead.
    """

    refusal: str | None = None  # why it cannot run here
    slow: bool = False  # it can, but "auto" should pass over it
    chain: Callable[[Setup, Hamiltonian], Chain] | None = None
    flags: tuple[str, ...] = ()  # the diagnostics of a sweep, each true or false
    costly_draw: bool = False  # a draw from the state is worth skipping in the sweeps that are not kept
    tables: Callable[[Setup], Setup] | None = None  # adds what every sweep reads
    tally: Callable[[Setup, Params], Stats] | None = None  # what follows from all the chains' draws
    direct: Callable[[Array, Setup, int], tuple[Params, Stats]] | None = None
    staged: Callable[[Stages, Array, Setup, int], tuple[Params, Stats]] | None = None
    # The log evidence to within about 1, by stages that a run of so many draws can use again.
    estimate: Callable[[Stages, Setup, int], Array] | None = None
    refined: Callable[[Stats], Any] | None = None  # a more accurate model, if one is needed and affordable
    log_evidence: Callable[[Setup], Array] | None = None  # differentiable in forward mode
    reversible: Callable[[Setup], Array] | None = None  # the same for reverse mode, where that needs another form
    status: Callable[[Setup], Array] | None = None  # that of the evidence, where the setup's does not say all
    reweighted: Callable[[Setup, Array], Array] | None = None  # the same under other row weights, where it is cheap
    maximum: Callable[[Setup], Params] | None = None
    units: Callable[[Lifetimes], Lifetimes] | None = None  # the data in the form that a bootstrap needs
    traced_units: Callable[[Lifetimes], Lifetimes] | None = None  # as much of that as can be done under a transform
    single: bool = False  # it works in 32-bit floats
    tabulated: bool = False  # its evidences come from the risk table, and so lack ``log_risk_factor``

    @property
    def is_hamiltonian(self) -> bool:
        return "diverging" in self.flags


class Density(NamedTuple):
    """Likelihood times prior is ``log_joint`` less ``log_normaliser``, which does not depend on the parameters."""

    log_joint: Callable[[Setup, Params], Array]
    log_normaliser: Callable[[Setup], Array] | None = None
    ranks: dict[str, int] | None = None  # the parameters that it takes, if not those of the likelihood
    constant_data: tuple[str, ...] = ()  # the leaves of the rows in which it has no gradient
    single: bool = False  # it works in 32-bit floats


class Continuous(NamedTuple):
    """The continuous parameters as one real vector ``z``. Each function after ``frame`` takes the setup and that."""

    frame: Callable[[Setup], tuple[Any, int]]  # what is worked out once, and the length of the vector
    to_params: Callable[[Setup, Any, Array], Params]
    to_vector: Callable[[Setup, Any, Params], Array]
    log_density: Callable[[Setup, Any, Array, Any], tuple[Array, Array]]  # given tau or None; and a status


class Summary(NamedTuple):
    """What results need of a model, on NumPy arrays."""

    columns: Callable[[Params, Lifetimes, Stats], dict[str, np.ndarray]]  # scalar parameters by their printed names
    findings: Callable[[Lifetimes], Findings]
    extras: Callable[[Params, Lifetimes, Stats], dict[str, Any]]
    nonparametric: bool = False  # the columns do not fix the hazard
    # With covariates: the draws' log of the hazard's level at x = 0, and the draws with their level at another x.
    log_level: str | None = None
    at_covariates: Callable[[Params, np.ndarray], Params] | None = None
    rescaled: Callable[[Params, Any, Any], Params] | None = None  # the draws at a further log risk and log speed
    of_wrappers: "Summary | None" = None  # the part that does not depend on the family
    # Answers that do not come from the draws alone.
    mean_hazard: Callable[[Params, Lifetimes, Stats, np.ndarray], tuple[np.ndarray, np.ndarray] | None] | None = None
    hazard_band: Callable[[Lifetimes, np.ndarray, float], np.ndarray] | None = None
    burn_in_interval: Callable[[Lifetimes, float, float], np.ndarray] | None = None


class Baseline(NamedTuple):
    """What the wrappers need of a family."""

    target: Callable[[Setup], Any] | None
    refusal: str | None = None  # why it cannot be wrapped, with the remedy
    not_accelerated: str | None = None  # the same, for covariates that speed the clock
    has_default_level: bool = False  # the prior of its level comes from the data, and so can be put at any x
    keeps_covariates: bool = False  # it treats them in a way of its own
    coef_prior: Any = None
    needs_slices: bool = False  # NUTS is often refused at its constraints
    tally: Callable[[Setup, Params], Stats] | None = None  # where the number of changes is unknown: its posterior
    # Without a target: its chain on other rows under the same priors. The state does not depend on the rows.
    chain: Callable[[Setup, Lifetimes, Hamiltonian], Chain] | None = None


class Parts(NamedTuple):
    """All that the other layers know of a model."""

    likelihood: Likelihood
    arguments: Callable[[], dict[str, Any]]  # keywords that build the model again
    prepare: Callable[[Lifetimes], Setup]
    methods: Callable[[Lifetimes], dict[str, Method]]  # best first
    summary: Summary
    density: Density | None = None
    continuous: Continuous | None = None
    prior_draw: Callable[[Array, Setup], tuple[Params, Array]] | None = None  # and whether it met the constraints
    target: Callable[[Setup], Any] | None = None  # a parametric model's posterior
    not_summable: str | None = "it has no change points at which one hazard gives way to another"  # why not, if so
    evidence_target: Callable[[Setup], Any] | None = None  # another form of it, that estimates the evidence better
    fixed: Callable[[Setup], Stats] = lambda setup: {}  # what the data settled, such as default priors
    proper: bool = True  # whether the prior integrates to one, so that the evidence exists
    without_change: Callable[[], Any] | None = None  # the model to test against
    with_changes: Callable[[int], Any] | None = None  # where their number is unknown, the model given that
    copies_of_tau: int = 1  # of the change points that it has priors for: one for each stratum with its own
    baseline: Baseline | None = None
    not_wrappable: str = "Use another model."  # the remedy, where there is no baseline
    completed: Callable[[Array, Setup, Params], Params] | None = None  # a draw of the target with what it summed out
    unconstrained: bool = False  # whether it is known that no order or bound rules out any draw of the priors
    data_type: Any = Lifetimes  # or a tuple of types
    covariates: bool = False
    about_covariates: bool = False  # it needs some, so ``fit`` takes arms as one
    draw_size: Callable[[Lifetimes], int] = lambda rows: 32  # about how many numbers a draw needs
    # Only these two see concrete data.
    check: Callable[[Lifetimes], None] | None = None
    sized: Callable[[Lifetimes, np.ndarray], Any] | None = None  # the model with room for the data, and for curves


def indexed(name: str, values: Any) -> dict[str, np.ndarray]:
    """The entries along the last axis, under their printed names: ``tau[0]``, ``tau[1]``, ..."""
    return {f"{name}[{index}]": values[..., index] for index in range(values.shape[-1])}
