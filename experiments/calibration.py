"""Simulation-based calibration of every Bayesian model

Parameters are drawn from the prior by code that shares nothing with the samplers, data are simulated from them,
and all data sets are fitted in one jit(vmap(...)). The truth's rank among the draws is then uniform.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.stats import binomtest, chisquare

import cphazard as cph
from cphazard.replication._page import Section, panels

DRAWS = 99


class Case(NamedTuple):
    model: Any
    prior: Callable[[Any], dict[str, Any]]  # from a NumPy generator to parameters
    methods: tuple[str, ...]
    simulate: Callable[[Any, Any, Any], Any] = lambda model, key, params: model.simulate(key, params, 40, 3.0)
    thin: int = 3
    quantities: Callable[[Any, Any], dict[str, Any]] = lambda model, params: params


def _steps(rng: Any, changes: int, order: int = 0, top: float = 2.0) -> dict[str, Any]:
    rate = rng.gamma(2, 1 / 2, changes + 1)
    return {"tau": np.sort(rng.uniform(0, top, changes)), "rate": np.sort(rate)[::order] if order else rate}


def _process(rng: Any, tau: float) -> dict[str, Any]:
    """A gamma process with c = 1 and b = 2 on (0, 2), as 400 independent gamma masses."""
    return {"tau": np.array([tau]), "atom_time": rng.uniform(0, 2, 400), "atom_mass": rng.gamma(2 / 400, 1 / 2, 400)}


def _generalised(rng: Any, tau: float) -> dict[str, Any]:
    """The same with index 1/2, whose increments are inverse Gaussian."""
    return {**_process(rng, tau), "atom_mass": rng.wald(2 / 400 / np.sqrt(2), 2 * (2 / 400) ** 2, 400)}


def _by_place(rng: Any, tau: float) -> dict[str, Any]:
    """A gamma process whose (c, b) go from (2.5, 4) to (0.4, 0.7) at time 0.8."""
    time = rng.uniform(0, 2, 400)
    c = np.where(time < 0.8, 2.5, 0.4)
    b = np.where(time < 0.8, 4.0, 0.7)
    return {"tau": np.array([tau]), "atom_time": time, "atom_mass": rng.gamma(c * 2 / 400, 1 / b)}


def _fall_and_rise(rng: Any) -> dict[str, Any]:
    while True:
        params = _steps(rng, 2)
        if params["rate"].argmin() == 1:
            return params


def _floored(rng: Any, process: Any = _process) -> dict[str, Any]:
    """One of the four shapes, on a Gamma(2, 4) floor."""
    params = process(rng, rng.uniform(0, 2))
    on = rng.integers(0, 2, 2)
    seen = np.where(params["atom_time"] < params["tau"], *on)
    return {**params, "atom_mass": params["atom_mass"] * seen, "floor": rng.gamma(2, 1 / 4)}


def _curve_points(model: Any, params: dict[str, Any]) -> dict[str, Any]:
    kept: dict[str, Any] = {name: params[name] for name in ("tau", "floor", "coef") if name in params}
    return {**kept, "cumulative hazard": model.cumulative_hazard(params, jnp.array([0.5, 2.0]))}


def _with_covariates(model: Any, key: Any, params: dict[str, Any], end: float = 3.0) -> cph.Lifetimes:
    return model.simulate(key, params, 40, end, entry=0.3 * (np.arange(40) % 3 == 0), covariates=_X)


def _short(model: Any, key: Any, params: dict[str, Any]) -> cph.Lifetimes:
    return model.simulate(key, params, 20, 2.0)


def _ratio_form(rng: Any) -> dict[str, Any]:
    return {"tau": rng.uniform(0, 2, 1), "rate": rng.gamma(2, 1 / 2) * np.array([1, rng.gamma(3, 1 / 3)])}


def _families(rng: Any) -> dict[str, Any]:
    before = {"before.scale": rng.gamma(4, 1 / 4), "before.shape": rng.gamma(6, 1 / 5)}
    return {
        "tau": rng.uniform(0, 2, 1),
        **before,
        "after.rate": rng.gamma(2, 1 / 2),
        "after.growth": rng.normal(0, 0.3),
    }


def _two_arms(rng: Any) -> dict[str, Any]:
    return {
        "tau": rng.uniform(0, 2, 2),
        "rate": rng.gamma(2, 1 / 2, 1),
        "ratio": rng.gamma(3, 1 / 3),
        "effect": rng.normal(0, 0.7),
    }


def _in_periods(model: Any, key: Any, params: dict[str, Any], **columns: Any) -> cph.Lifetimes:
    """Rounded to the nearest 0.8, with entry and censoring on the ends of those periods."""
    entry = 0.4 * (np.arange(40) % 4 == 0)
    return model.simulate(key, params, 40, 2.0, entry, resolution=0.8, rounded="nearest", **columns)


def _inspected(model: Any, key: Any, params: dict[str, Any], **columns: Any) -> cph.Lifetimes:
    """Each unit has three inspections of its own."""
    visit_key, key = jax.random.split(key)
    visits = jnp.sort(2 * jax.random.uniform(visit_key, (40, 3)), axis=1)
    return model.simulate(key, params, 40, inspections=visits, **columns)


_X = np.column_stack([np.linspace(-1, 2, 40), np.arange(40) % 2])
_PRIOR: dict[str, Any] = {"rate_prior": (2.0, 2.0), "tau": (0.0, 2.0)}
_BATHTUB: dict[str, Any] = {"process_prior": (1.0, 2.0), "max_mass": 3}
_ALL = ("exact", "gibbs", "hmc-gibbs")
_SAMPLERS = ("gibbs", "hmc-gibbs")
CASES = {
    "step": Case(cph.StepHazard(1, "decreasing", **_PRIOR), lambda rng: _steps(rng, 1, -1), _ALL),
    "two free changes": Case(cph.StepHazard(2, **_PRIOR), lambda rng: _steps(rng, 2), ("exact", "gibbs"), thin=6),
    "three rising changes": Case(
        cph.StepHazard(3, "increasing", **_PRIOR), lambda rng: _steps(rng, 3, 1), _ALL, thin=6
    ),
    "a fall and a rise": Case(cph.StepHazard(2, ["decreasing", "increasing"], **_PRIOR), _fall_and_rise, _ALL, thin=6),
    "NumPyro priors": Case(
        cph.StepHazard(1, rate_prior=[dist.LogNormal(0.0, 0.5), dist.Uniform(0.1, 2.0)], tau=dist.Exponential(0.6)),
        lambda rng: {
            "tau": rng.exponential(1 / 0.6, 1),
            "rate": np.array([rng.lognormal(0, 0.5), rng.uniform(0.1, 2)]),
        },
        ("hmc-gibbs",),
    ),
    "rate and ratio": Case(cph.StepHazard(1, ratio_prior=(3.0, 3.0), **_PRIOR), _ratio_form, ("gibbs",)),
    "Weibull": Case(
        cph.WeibullHazard(1, "decreasing", shape_prior=(6.0, 5.0), **_PRIOR),
        lambda rng: {**_steps(rng, 1, -1), "shape": rng.gamma(6, 1 / 5)},
        _SAMPLERS,
    ),
    "log-logistic to Gompertz": Case(
        cph.ChangePointHazard(
            cph.Family.log_logistic((4, 4), (6, 5)), cph.Family.gompertz((2, 2), (0, 0.3)), tau=(0.0, 2.0)
        ),
        _families,
        _SAMPLERS,
        thin=5,
    ),
    "two arms": Case(cph.TwoArm((0.0, 2.0), (2, 2), (3, 3), (0, 0.7)), _two_arms, _SAMPLERS),
    "events": Case(
        cph.EventRate(1, rate_prior=(2.0, 2.0), tau=(0.0, 12.0)),
        lambda rng: _steps(rng, 1, top=12.0),
        ("exact", "gibbs"),
        lambda model, key, params: model.simulate(key, params, 60, end=12.0),
    ),
    "step regression by segment": Case(
        cph.StepHazard(1, coef_prior=(0.0, 0.5), segment_effects=True, **_PRIOR),
        lambda rng: {**_steps(rng, 1), "coef": rng.normal(0, 0.5, (2, 2))},
        ("hmc-gibbs",),
        _with_covariates,
    ),
    "Weibull regression": Case(
        cph.WeibullHazard(1, shape_prior=(6.0, 5.0), coef_prior=(0.0, 0.5), **_PRIOR),
        lambda rng: {**_steps(rng, 1), "shape": rng.gamma(6, 1 / 5), "coef": rng.normal(0, 0.5, 2)},
        _SAMPLERS,
        _with_covariates,
    ),
    "bathtub, known tau": Case(
        cph.Bathtub(1.0, **_BATHTUB), lambda rng: _process(rng, 1.0), ("gibbs",), _short, 2, _curve_points
    ),
    "bathtub": Case(
        cph.Bathtub((0.0, 2.0), **_BATHTUB),
        lambda rng: _process(rng, rng.uniform(0, 2)),
        ("exact", "gibbs", "sis"),
        _short,
        3,
        _curve_points,
    ),
    "bathtub regression": Case(
        cph.Bathtub((0.0, 2.0), coef_prior=(0.0, 0.5), **_BATHTUB),
        lambda rng: {**_process(rng, rng.uniform(0, 2)), "coef": rng.normal(0, 0.5, 2)},
        ("hmc-gibbs",),
        lambda model, key, params: _with_covariates(model, key, params, 2.0),
        3,
        _curve_points,
    ),
}
_SHAPE: dict[str, Any] = {**_BATHTUB, "floor_prior": (2.0, 4.0), "tau": (0.0, 2.0)}
_HALF: dict[str, Any] = {"process_index": 0.5, "max_mass": 16}
CASES["generalised bathtub"] = CASES["bathtub"]._replace(
    model=cph.Bathtub((0.0, 2.0), (1.0, 2.0), **_HALF),
    prior=lambda rng: _generalised(rng, rng.uniform(0, 2)),
    methods=("exact", "gibbs"),
)
CASES["shape"] = Case(cph.ShapeHazard(**_SHAPE), _floored, ("exact", "gibbs"), _short, 3, _curve_points)
CASES["generalised shape"] = CASES["shape"]._replace(
    model=cph.ShapeHazard(**{**_SHAPE, **_HALF}), prior=partial(_floored, process=_generalised)
)
CASES["shape regression"] = CASES["bathtub regression"]._replace(
    model=cph.ShapeHazard(coef_prior=(0.0, 0.5), **_SHAPE),
    prior=lambda rng: {**_floored(rng), "coef": rng.normal(0, 0.5, 2)},
)
_BY_PLACE: dict[str, Any] = {"process_prior": ([2.5, 0.4], [4.0, 0.7]), "process_breaks": [0.8], "max_mass": 6}
CASES["bathtub, measure by place"] = CASES["bathtub"]._replace(
    model=cph.Bathtub((0.0, 2.0), **_BY_PLACE), prior=lambda rng: _by_place(rng, rng.uniform(0, 2))
)
CASES["shape, measure by place"] = CASES["shape"]._replace(
    model=cph.ShapeHazard(**{**_SHAPE, **_BY_PLACE}), prior=partial(_floored, process=_by_place)
)
_KNOTS = np.array([0.4, 1.0, 1.6])
_COEF: dict[str, Any] = {"coef_prior": (0.0, 0.5)}


def _effect(rng: Any, changes: int = 1, delayed: bool = False) -> dict[str, Any]:
    """The second covariate's effect changes."""
    level = rng.normal(0, 0.4)
    trend = rng.normal()
    shape = rng.lognormal(2.5, 1.5)
    age = np.log([0.2, 0.7, 1.3, 1.9])
    baseline = rng.gamma(shape, np.exp(level + trend * (age - age.mean())) / shape)
    changing = rng.normal(0, 0.5, changes + 1) * (np.arange(changes + 1) >= delayed)
    return {
        "tau": np.sort(rng.uniform(0, 2, changes)),
        "knots": _KNOTS,
        "centre": np.array([_X[:, 0].mean(), 0.0]),
        "coef": np.column_stack([np.full(changes + 1, rng.normal(0, 0.5)), changing]),
        "baseline": baseline,
        "level": level,
        "trend": trend,
        "concentration": shape,
    }


def _any_number(rng: Any) -> dict[str, Any]:
    count = rng.choice(4, p=np.array([8, 4, 2, 1]) / 15)
    own = _steps(rng, count)
    tau = np.append(own["tau"], np.full(3 - count, np.inf))
    return {"tau": tau, "rate": np.pad(own["rate"], (0, 3 - count), "edge"), "coef": rng.normal(0, 0.5, 2)}


_EFFECT: dict[str, Any] = {**_COEF, "tau": (0.0, 2.0), "knots": _KNOTS, "level_prior": (0.0, 0.4)}
CASES["changing effect"] = Case(
    cph.ChangingEffect("x1", **_EFFECT),
    _effect,
    _SAMPLERS,
    _with_covariates,
    quantities=lambda model, params: {name: a for name, a in params.items() if name not in ("knots", "centre")},
)
CASES["delayed effect, two changes"] = CASES["changing effect"]._replace(
    model=cph.ChangingEffect("x1", 2, "delayed", **_EFFECT), prior=partial(_effect, changes=2, delayed=True)
)
CASES["two changes by segment"] = CASES["step regression by segment"]._replace(
    model=cph.StepHazard(2, segment_effects=True, **_COEF, **_PRIOR),
    prior=lambda rng: {**_steps(rng, 2), "coef": rng.normal(0, 0.5, (3, 2))},
    methods=_SAMPLERS,
)
CASES["Weibull regression, two falls"] = CASES["Weibull regression"]._replace(
    model=cph.WeibullHazard(2, "decreasing", shape_prior=(6.0, 5.0), **_COEF, **_PRIOR),
    prior=lambda rng: {**_steps(rng, 2, -1), "shape": rng.gamma(6, 1 / 5), "coef": rng.normal(0, 0.5, 2)},
)
CASES["any number, regression"] = Case(
    cph.StepHazard("auto", max_changes=3, **_COEF, **_PRIOR),
    _any_number,
    ("hmc-gibbs",),
    _with_covariates,
    quantities=lambda model, params: {
        "coef": params["coef"],
        "hazard": model.hazard(params, jnp.array([0.1, 0.9, 1.9])),
    },
)
# The same models on interval data and counts.
for _name, _methods, _record in (
    ("two free changes", ("gibbs",), _in_periods),
    ("NumPyro priors", _SAMPLERS, _inspected),
    ("step", _SAMPLERS, _inspected),
    ("log-logistic to Gompertz", _SAMPLERS, _in_periods),
    ("two arms", _SAMPLERS, _inspected),
    ("Weibull regression", _SAMPLERS, partial(_inspected, covariates=_X)),
    ("bathtub", ("gibbs",), _in_periods),
    ("shape", ("gibbs",), _in_periods),
    ("bathtub regression", ("hmc-gibbs",), partial(_inspected, covariates=_X)),
    ("changing effect", ("hmc-gibbs",), partial(_inspected, covariates=_X)),
    ("any number, regression", ("hmc-gibbs",), partial(_in_periods, covariates=_X)),
    ("two changes by segment", ("hmc-gibbs",), partial(_in_periods, covariates=_X)),
):
    CASES[f"{_name}, intervals"] = CASES[_name]._replace(methods=_methods, simulate=_record)
CASES["step, periods"] = Case(cph.StepHazard(max_periods=4, **_PRIOR), lambda rng: _steps(rng, 1), _ALL, _in_periods)
CASES["counts"] = CASES["events"]._replace(
    model=cph.EventRate(1, rate_prior=(2.0, 2.0), tau=(0.0, 12.0), max_periods=4),
    methods=_ALL,
    simulate=lambda model, key, params: model.simulate(key, params, edges=[0, 2, 5, 9, 12], exposure=[1, 4, 2, 9]),
)
# Nearly all the time of a quick run is compiling, so it takes one case of each family, and its first method.
QUICK = ("step", "Weibull", "log-logistic to Gompertz", "two arms", "counts", "bathtub", "shape", "changing effect")


def ranks(case: Case, method: str, count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """For each scalar quantity, how many of the draws lie below the truth, in each of ``count`` data sets."""
    rng = np.random.default_rng(seed)
    model = case.model
    truths = jax.tree.map(lambda *values: np.array(values, float), *(case.prior(rng) for _ in range(count)))
    # Importance draws repeat, so many more are made than are ranked.
    spare = 20 if method in ("sis", "importance") else 1

    def replicate(key: Any, truth: dict[str, Any]) -> Any:
        data_key, key = jax.random.split(key)
        run = cph.sample(key, model, case.simulate(model, data_key, truth), method, 1, DRAWS * spare, 100, case.thin)
        drawn = jax.vmap(lambda params: case.quantities(model, params))(jax.tree.map(lambda a: a[0, :DRAWS], run.draws))
        return {
            name: jnp.sum(drawn[name] < true[None], axis=0) for name, true in case.quantities(model, truth).items()
        }, run.stats["status"]

    found, status = jax.device_get(jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(seed), count), truths))
    status = np.where(status == cph.Status.COLLAPSED, 0, status)  # such draws count, since fit returns them too
    if status.any():
        raise RuntimeError(f"{np.count_nonzero(status)} fits failed with status {set(status[status != 0].tolist())}")
    flat = {
        f"{name}[{j}]": column for name, values in found.items() for j, column in enumerate(values.reshape(count, -1).T)
    }
    return {name: column for name, column in flat.items() if column.any()}  # a known tau has no rank


def check(found: np.ndarray) -> dict[str, float]:
    """The coverage of the central 50% and 90% intervals, and the smallest p-value of three tests of uniformity."""
    inside = {level: int(np.sum(np.abs(found - DRAWS / 2) < level / 2)) for level in (50, 90)}
    tests = [binomtest(hits, found.size, level / 100).pvalue for level, hits in inside.items()]
    tests.append(chisquare(np.bincount(found // 10, minlength=10)).pvalue)
    return {**{f"{level}% coverage": hits / found.size for level, hits in inside.items()}, "p": min(tests)}


def run(section: Section) -> None:
    report(section, CASES, QUICK)


def report(section: Section, cases: dict[str, Case], quick: tuple[str, ...]) -> None:
    """The table and the figure of these cases, or in a quick run of those few."""
    count = section.size(500, 50)
    rows = []
    pooled = {}
    for name in section.size(cases, quick):
        case = cases[name]
        for method in section.size(case.methods, case.methods[:1]):
            found = ranks(case, method, count)
            pooled[f"{name} ({method})"] = np.concatenate(list(found.values()))
            rows += [
                {"model": name, "method": method, "quantity": key, **check(values)} for key, values in found.items()
            ]
    table = pd.DataFrame(rows)
    table["verdict"] = np.where(table["p"] > 0.05 / (3 * len(table)), "calibrated", "not calibrated")
    pairs = sum(len(case.methods) for case in cases.values())
    section.text(
        f"{count} data sets a row, {DRAWS} draws each. The Monte Carlo error of the 90% coverage is"
        f" {np.sqrt(0.09 / count):.3f}. The verdict is at the 5% level, corrected for all {3 * len(table)}"
        f" tests. {len(pooled)} of the {pairs} pairs of a model and a method were run."
    )
    section.table("coverage", "Coverage on data drawn from the prior", table)
    figure, axes = panels(-(-len(pooled) // 4), 4)
    for ax, (name, values) in zip(axes.flat, pooled.items(), strict=False):
        ax.hist(values, 10, (0, DRAWS + 1), density=True, alpha=0.7)
        ax.axhline(1 / (DRAWS + 1), color="black", linestyle=":")
        ax.set(title=name, xlabel="Rank of the truth, all quantities", ylabel="Density")
    for ax in axes.flat[len(pooled) :]:
        ax.set_visible(False)
    section.figure("ranks", "Ranks", figure)
