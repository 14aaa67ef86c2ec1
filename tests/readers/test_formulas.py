"""Formulas, reference levels and new rows."""

import json

import numpy as np
import pandas as pd
import pytest

import cphazard as cph
from cphazard.readers._covariates import new_rows

FRAME = pd.DataFrame(
    {
        "time": np.arange(1.0, 301),
        "event": 1,
        "x": np.arange(300) / 30,
        "dose mg": np.arange(300) % 3 * 10,
        "arm": ["active", "placebo"] * 150,
        "treated": [True, False, False] * 100,
        **{name: [f"{name}{row // size % 40}" for row in range(300)] for name, size in (("g", 1), ("h", 7))},
    }
)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I((x > 3) + (x > 6))", lambda x, dose: 1 * (x > 3) + (x > 6)),
        ("I((x > 3) - (`dose mg` > 5))", lambda x, dose: 1 * (x > 3) - (dose > 5)),
        ("I(((x > 3) & (x < 9)) + (x > 6))", lambda x, dose: 1 * ((x > 3) & (x < 9)) + (x > 6)),
        ("I((x > 3) | (x > 6))", lambda x, dose: x > 3),
    ],
)
def test_comparisons_count(formula, expected):
    data = cph.read_lifetimes(FRAME, formula=f"{formula} + arm + `dose mg`:x")
    assert data.covariate_names[:2] == (formula, "arm[T.placebo]")
    np.testing.assert_array_equal(data.covariates[:, 0], expected(FRAME["x"], FRAME["dose mg"]))
    np.testing.assert_array_equal(new_rows(data._labels, FRAME), data.covariates)


def test_a_stored_formula_keeps_the_meaning_that_it_was_fitted_with():
    data = cph.read_lifetimes(FRAME, formula="I((x > 3) + (x > 6))")
    earlier = json.dumps({**json.loads(data._labels.coding), "formula": "I((x > 3) + (x > 6))"})
    assert new_rows(data._labelled(coding=earlier)._labels, {"x": 7}).tolist() == [[1]]


@pytest.mark.parametrize(
    "formula",
    [
        "C(x)",
        "C(x * 2, contr.sum)",
        "g:h",
        "bs(x, df=90):g",
        "poly(x, 10**4)",
        "bs(x, df=I(5000))",
        "(x + g + h + arm + treated)**30",
        "(x + g + h + arm + treated)**12",
        "*".join(f"I(x + {k})" for k in range(25)),
        "I(x + I(9**99)**I(9**99))",
        "I(x + I([1]) * 10**12)",
    ],
)
def test_no_formula_escapes_the_limits_on_size(formula):
    with pytest.raises(cph.InputError, match="formula"):
        cph.read_lifetimes(FRAME, formula=formula)


def test_formulas_within_the_limits():
    assert cph.read_lifetimes(FRAME, formula="(x + arm + C(`dose mg`))**2").covariates.shape[1] == 9
    assert cph.read_lifetimes(FRAME, formula="bs(x, knots=[3, 6]) + poly(x, 2) + I(x**3)").covariates.shape[1] == 8


@pytest.mark.parametrize("value", [True, np.True_, "TRUE", 1, [True]])
@pytest.mark.parametrize("spelled", [{True: True, False: False}, {True: "TRUE", False: "FALSE"}])
def test_a_truth_value_in_a_new_row(value, spelled):
    data = cph.read_lifetimes(FRAME.assign(treated=FRAME["treated"].map(spelled)), covariates="treated")
    assert new_rows(data._labels, {"treated": value}).tolist() == [[1]]
    assert new_rows(data._labels, {"treated": False}).tolist() == [[0]]


def test_the_reference_level_is_the_users():
    def names(**options):
        return cph.read_lifetimes(FRAME, **options).covariate_names

    assert names(covariates="arm", reference={"ARM": "Placebo"}) == ("arm[T.active]",)
    assert names(formula="arm * x", reference={"arm": "placebo"}) == ("arm[T.active]", "x", "arm[T.active]:x")
    assert names(covariates="dose mg", reference={"dose mg": 10}) == ("dose mg[T.0]", "dose mg[T.20]")
    arms = cph.read_lifetimes(FRAME, group="arm", reference={"arm": "placebo"})
    assert (arms._labels.groups, arms.group[:2].tolist()) == (("placebo", "active"), [1, 0])
    for reference, message in (({"arm": "sham"}, "never holds 'sham'"), ({"x": 0}, "no covariate"), ("a", "a level")):
        with pytest.raises(cph.InputError, match=message):
            names(covariates="arm", reference=reference)
