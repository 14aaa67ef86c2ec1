"""On data drawn from the prior and fitted in one jit(vmap(...)), intervals have their nominal coverage."""

import pytest
from helpers import LEAST_P

from experiments import wrappers
from experiments.calibration import CASES, check, ranks

# The calibration experiment runs every pair. Those left out here are tested against exact values elsewhere.
METHODS = {
    "step": ("exact", "gibbs"),
    "rate and ratio": ("gibbs",),
}
LONG = {
    "two free changes": ("gibbs",),
    "three rising changes": ("gibbs",),
    "events": ("gibbs",),
    "Weibull regression": ("gibbs",),
    "step, periods": ("exact",),
    "changing effect": ("gibbs",),
    "bathtub, intervals": ("gibbs",),
    "step regression by segment": ("hmc-gibbs",),
    "NumPyro priors": ("hmc-gibbs",),
    "log-logistic to Gompertz": ("gibbs",),
    "two free changes, intervals": ("gibbs",),
    "any number, regression": ("hmc-gibbs",),
}
EXHAUSTIVE = {
    "shape regression": ("hmc-gibbs",),
    "delayed effect, two changes": ("gibbs",),
    "changing effect, intervals": ("hmc-gibbs",),
    "two changes by segment": ("gibbs",),
    "Weibull regression, two falls": ("gibbs",),
    "any number, regression, intervals": ("hmc-gibbs",),
    "bathtub, measure by place": ("exact", "gibbs", "sis"),
    "shape, measure by place": ("exact", "gibbs"),
}
PAIRS = [
    pytest.param(name, method, marks=marks)
    for cases, marks in ((METHODS, ()), (LONG, pytest.mark.long), (EXHAUSTIVE, pytest.mark.exhaustive))
    for name, methods in cases.items()
    for method in methods
]


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_calibrated(name, method):
    found = ranks(CASES[name], method, 500 if name == "step" else 60 if "bathtub" in name or "shape" in name else 150)
    assert found
    for quantity, values in found.items():
        assert check(values)["p"] > LEAST_P, (quantity, check(values))


WRAPPED = [
    pytest.param(name, method, marks=pytest.mark.long if name in wrappers.QUICK else pytest.mark.exhaustive)
    for name, case in wrappers.CASES.items()
    for method in case.methods
]


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "method"), WRAPPED)
def test_wrappers_are_calibrated(name, method):
    found = ranks(wrappers.CASES[name], method, 60 if "bathtub" in name or "shape" in name else 150)
    assert found
    for quantity, values in found.items():
        assert check(values)["p"] > LEAST_P, (quantity, check(values))


def test_the_check_notices_a_wrong_prior():
    case = CASES["step"]
    wrong = case._replace(model=type(case.model)(1, "decreasing", (20.0, 20.0), (0.0, 2.0)))
    assert check(ranks(wrong, "exact", 500)["rate[1]"])["p"] < LEAST_P
