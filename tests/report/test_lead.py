"""Every report opens with at most three sentences; then come the warnings, the answers, and the detail."""

import contextlib
import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import DATA

import cphazard as cph
from cphazard.cli import main

STORED = sorted(DATA.glob("format_*/*.nc"))


def lead_of(text):
    return " ".join(text.partition("\n\n")[0].split())


@pytest.mark.parametrize("path", {path.stem: path for path in STORED}.values(), ids=lambda path: path.stem)
def test_a_fit_of_any_model_opens_with_at_most_three_whole_sentences(path):
    text = repr(cph.load(path))
    lead = lead_of(text)
    assert 1 <= len(re.findall(r"\.(?: |$)", lead)) <= 3
    assert lead.endswith(".")
    assert not lead.startswith("Data:")
    assert not re.search(r":$", text, re.MULTILINE)  # no condition is left on a line of its own


def test_a_change_that_the_data_do_not_favour_gets_no_time_in_the_lead():
    constant = cph.Lifetimes(np.random.default_rng(1).exponential(size=84))
    text = cph.fit(cph.StepHazard(), constant).text()
    assert lead_of(text).startswith("The data favour no change")
    assert " at " not in lead_of(text)
    assert "If there is a change nonetheless, the hazard" in " ".join(text.split())


def test_the_terminal_has_the_warning_after_the_lead_and_parameters_only_if_asked(tmp_path):
    times = np.random.default_rng(0).weibull(6, 120)
    pd.DataFrame({"time": times, "event": 1}).to_csv(tmp_path / "rows.csv", index=False)

    def terminal(*options):
        with contextlib.redirect_stdout(io.StringIO()) as screen, contextlib.redirect_stderr(screen):
            assert main(["fit", str(tmp_path / "rows.csv"), "--changes", "0", "--rmst", "1", *options]) == 0
        return screen.getvalue()

    plain = terminal()
    order = ["do not rely on what follows", "cphazard: warning:", "Restricted mean survival", "In more detail"]
    assert sorted(order, key=plain.index) == order
    assert "rate[0]" not in plain
    assert "Priors" not in plain
    detailed = terminal("--details")
    assert detailed.startswith(plain)
    assert "rate[0]" in detailed
    assert "Priors" in detailed


def test_several_horizons_are_one_table(step_fit):
    horizons = [30, 90, 180, 365]
    block = next(part for part in step_fit.text(forecast=horizons).split("\n\n") if part.startswith("Forecast"))
    for line, (_, row) in zip(block.splitlines()[2:], step_fit.forecast(horizons).iterrows(), strict=False):
        expected = f"{row['horizon']:.0f} days {row['mean']:.3g} {row['q025']:.0f} to {row['q975']:.0f}"
        assert line.split() == expected.split()


@pytest.mark.long
def test_many_hazard_ratios_and_burn_ins_are_one_table_each():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, 4)), columns=["load", "heat", "size", "wear"])
    mass = rng.exponential(size=120)
    table = table.assign(time=np.where(mass < 0.7, mass / 20, mass - 0.665), event=1)
    fit = cph.analyse(cph.read_lifetimes(table, covariates="load,heat,size,wear"), draws=100, warmup=100)
    rows = {"load": [-1, 0, 1], "heat": 0, "size": 0, "wear": 0}
    text = fit.text(covariates=rows, burn_in=0.05)
    assert "multiplies the hazard" not in text
    assert re.search(rf"more of heat +{fit.hazard_ratios()['median']['heat']:.3g} \(", text)
    assert text.count("The hazard falls early") == 1
    assert f"{fit.burn_in(0.05, covariates={**rows, 'load': 1}).time:.3g}" in text.partition("Burn in for")[2]
    assert sum("multiplies the hazard" in line for line in fit.to_dict()["finding"]) == 4
