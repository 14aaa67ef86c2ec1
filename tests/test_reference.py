"""Reference values found by enumeration and quadrature, each through its command line."""

import json

import numpy as np
import pytest
from helpers import DATA, ROOT

CASES = json.loads((DATA / "reference.json").read_text())
FOLDERS = (DATA, ROOT / "cphazard" / "readers" / "bundled", ROOT / "experiments" / "data")
# The standard error of each summary in posterior standard deviations, times the root of the effective size.
# A normal posterior has 1, 1.25 and 2.7; the skewed rates and the lumpy tau need more in their tails.
ERRORS = {"mean": 1.0, "median": 1.7, "q025": 5.0, "q975": 5.0, "sd": 3.0}


def marks(case, method):
    """Every case on small data runs by its first method each time."""
    if case["data"] in ("bathtub_3000", "bathtub_covariate"):
        return [pytest.mark.long, pytest.mark.optimised]
    return [pytest.mark.long] if method != case["methods"][0] else []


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
