"""Reference values found by enumeration and quadrature, each through its command line. See tests/data/README.md."""

import json

import numpy as np
import pytest
from helpers import DATA, ROOT, BathtubByHand, integrate_cells, log_marginal

import cphazard as cph

CASES = json.loads((DATA / "reference.json").read_text())
FOLDERS = (DATA, ROOT / "cphazard" / "readers" / "bundled", ROOT / "experiments" / "data")
# The standard error of each summary in posterior standard deviations, times the root of the effective size.
# A normal posterior has 1, 1.25 and 2.7; the skewed rates and the lumpy tau need more in their tails.
ERRORS = {"mean": 1.0, "median": 1.7, "q025": 5.0, "q975": 5.0, "sd": 3.0}


def marks(case, method):
    """Every case on small data runs by its first method each time."""
    if case["data"] in ("bathtub_3000", "bathtub_covariate"):
        return [pytest.mark.long, pytest.mark.optimised]
    return [pytest.mark.exhaustive] if method != case["methods"][0] else []


@pytest.mark.parametrize(
    ("case", "method"),
    [pytest.param(c, m, id=f"{c['name']}-{m}", marks=marks(c, m)) for c in CASES for m in c["methods"]],
)
def test_reference_case(command, case, method):
    path = next(path for folder in FOLDERS if (path := folder / f"{case['data']}.csv").exists())
    draws = {"bathtub": 100, "shape": 250, "regression": 1000, "recorded": 1000}.get(case["area"], 2500)
    status, output, _ = command(
        path, *case["args"].split(), "--method", method, "--draws", draws, "--seed", 1, "--json"
    )
    assert status == 0
    found = json.loads(output, parse_constant=pytest.fail)
    assert case["expect"]
    for key, expected in case["expect"].items():
        if key == "hazard_mean":
            np.testing.assert_allclose(
                [point["mean"] for point in found["hazard"]], expected, rtol=1e-5 if case["area"] == "shape" else 1e-6
            )
        elif key != "parameters":
            assert found[key] == pytest.approx(expected, abs=1e-5), key
    for name, summary in case["expect"].get("parameters", {}).items():
        ours = found["parameters"][name]
        assert ours["ess"] >= 400
        for key, expected in summary.items():
            assert ours[key] == pytest.approx(
                expected, abs=4 * ERRORS[key] * summary.get("sd", ours["sd"]) / np.sqrt(ours["ess"])
            ), (
                name,
                key,
            )


def expected_of(name):
    return next(case["expect"] for case in CASES if case["name"] == name)


def test_the_reference_evidence_of_one_change_is_the_integral_over_tau(leukemia):
    stated = expected_of("leukemia-any")["log_evidence"]
    total = integrate_cells(lambda tau: np.exp(log_marginal(leukemia, [tau], 1, 500) - stated), [0, *leukemia.time])
    assert total / 2057 == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(("name", "index"), [("bathtub-tiny-fixed", 0.0), ("generalised-tiny", 0.5)])
def test_the_reference_values_of_a_bathtub_are_the_sums_over_its_paths(name, index):
    by_hand = BathtubByHand(cph.read_lifetimes(DATA / "bathtub_tiny.csv"), 1.75, 2, 3, index)
    assert by_hand.log_evidence() == pytest.approx(expected_of(name)["log_evidence"], abs=1e-7)
    if index == 0:
        means = [by_hand.mean_hazard(t) for t in (0.2, 1, 2.5, 3.7)]
        np.testing.assert_allclose(means, expected_of(name)["hazard_mean"], rtol=1e-6)
