"""The table of models against the functions of the JAX layer, in docs/jax.md, is true of the code."""

import re

import jax
import numpy as np
import pytest
from helpers import ROOT

import cphazard as cph
from cphazard._catalogue import MODELS, WRAPPERS

TIME = np.array([0.1, 0.3, 0.4, 0.9, 1.5, 2.2, 2.6, 3.0])
LIFETIMES = cph.Lifetimes(TIME)
REGRESSION = cph.Lifetimes(TIME, covariates=np.arange(8) % 2)
EXPONENTIAL = cph.Family.exponential(rate=(1, 1))
HINGE = cph.CustomHazard(
    lambda t, slope, tau: 1 + slope * (t > tau[0]),
    lambda t, slope, tau: t + slope * jax.nn.relu(t - tau[0]),
    {"slope": (1, 1)},
    changes=1,
)
ROWS = {
    "`StepHazard`": (cph.StepHazard(), LIFETIMES),
    "`StepHazard(2)`": (cph.StepHazard(2), LIFETIMES),
    '`StepHazard("auto")`': (cph.StepHazard("auto", max_changes=2), LIFETIMES),
    "`StepHazard`, covariates": (cph.StepHazard(), REGRESSION),
    "`EventRate`": (cph.EventRate(), cph.Events(TIME)),
    "`WeibullHazard`": (cph.WeibullHazard(), LIFETIMES),
    "`ChangePointHazard`": (cph.ChangePointHazard(EXPONENTIAL, EXPONENTIAL), LIFETIMES),
    "`CustomHazard(changes=1)`": (HINGE, LIFETIMES),
    "`TwoArm`": (cph.TwoArm(), cph.Lifetimes(TIME, group=np.arange(8) % 2)),
    "`ChangingEffect`": (cph.ChangingEffect(True), REGRESSION),
    "`SmoothHazard`": (cph.SmoothHazard(), LIFETIMES),
    "`Bathtub`": (cph.Bathtub(), LIFETIMES),
    "`Bathtub`, covariates": (cph.Bathtub(), REGRESSION),
    "`ShapeHazard`": (cph.ShapeHazard(), LIFETIMES),
    "`Isotonic`": (cph.Isotonic(), LIFETIMES),
    "`ParametricHazard`": (cph.ParametricHazard("log_normal"), LIFETIMES),
    "`Regression(StepHazard())`": (cph.Regression(cph.StepHazard()), REGRESSION),
    "`Cure(StepHazard())`": (cph.Cure(cph.StepHazard()), LIFETIMES),
    "`Frailty(StepHazard())`": (cph.Frailty(cph.StepHazard()), cph.Lifetimes(TIME, cluster=np.arange(8) % 2)),
    "`Stratified(StepHazard())`": (cph.Stratified(cph.StepHazard()), cph.Lifetimes(TIME, strata=np.arange(8) % 2)),
    "`Accelerated(StepHazard())`": (cph.Accelerated(cph.StepHazard()), REGRESSION),
    "`Cure(ShapeHazard())`": (cph.Cure(cph.ShapeHazard()), LIFETIMES),
    "`Competing(StepHazard())`": (cph.Competing(cph.StepHazard()), cph.Lifetimes(TIME, cause=1 + np.arange(8) % 2)),
}


def without_atoms(params):
    return {name: value for name, value in params.items() if not name.startswith("atom")}


def block_density(key, model, params, data):
    block = cph.continuous_block(model, data)
    return block.log_density(block.to_vector(without_atoms(params)), params["tau"])


COLUMNS = {
    "sample": lambda key, model, params, data: cph.sample(key, model, data, chains=1, draws=2, warmup=1),
    "sampler": lambda key, model, params, data: cph.sampler(model, data).init(key),
    "sample_prior": lambda key, model, params, data: cph.sample_prior(key, model, data),
    "log_posterior": lambda key, model, params, data: cph.log_posterior(model, without_atoms(params), data),
    "log_evidence": lambda key, model, params, data: cph.log_evidence(model, data),
    "marginal_log_likelihood": lambda key, model, params, data: cph.marginal_log_likelihood(model, params, data),
    "tau_step": lambda key, model, params, data: cph.tau_step(key, model, params, data),
    "continuous_block": block_density,
    "mle": lambda key, model, params, data: cph.mle(model, data),
}


def documented():
    """The cells by row and column, and the letters of the reasons that follow the table."""
    section = (ROOT / "docs" / "jax.md").read_text("utf-8").split("## What each model offers")[1].split("\n## ")[0]
    header, _, *lines = ([cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"(?m)^\|.*", section))
    names = [name.strip("`") for name in header[1:]]
    cells = {line[0]: dict(zip(names, line[1:], strict=True)) for line in lines}
    return cells, re.findall(r"(?m)^- \((\w)\) ", section)


def observed(function, model, params, data):
    """ "32" if it can be traced in 32 bits, "64" if only in 64, and None if it is refused."""
    for bits in ("32", "64"):
        try:
            with jax.enable_x64(bits == "64"):
                jax.eval_shape(lambda: function(jax.random.key(0), model, params, data))
            return bits
        except cph.InputError:
            return None
        except RuntimeError as error:
            assert bits == "32" and "needs 64-bit floats" in str(error)


def test_every_model_has_a_row_and_every_empty_cell_a_reason():
    cells, reasons = documented()
    assert list(cells) == list(ROWS) and all(list(row) == list(COLUMNS) for row in cells.values())
    assert {type(model).__name__ for model, _ in ROWS.values()} == {*MODELS, *WRAPPERS} - {"Average", "Background"}
    assert {cell for row in cells.values() for cell in row.values()} == {"32", "64", *(f"({r})" for r in reasons)}


@pytest.mark.long
@pytest.mark.parametrize("row", ROWS)
def test_each_cell_is_true(row):
    model, data = ROWS[row]
    params = {}
    if not isinstance(model, cph.Isotonic):
        shapes = jax.eval_shape(lambda: cph.sample_prior(jax.random.key(0), model, data))
        params = {name: np.ones(kind.shape) for name, kind in shapes.items()}
    expected = {name: cell if cell.isdigit() else None for name, cell in documented()[0][row].items()}
    assert {name: observed(function, model, params, data) for name, function in COLUMNS.items()} == expected
