"""One labelled reference for covariates; the questions reach every output; and the page in a browser."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import cphazard as cph

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
QUESTIONS = {"at": [12.0, 90.0], "rmst": 24.0, "quantiles": 0.5, "mission": 6.0}


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    age, new = rng.normal(62, 8, 120).round(), np.arange(120) % 3 == 0
    mass = rng.exponential(size=120) * np.exp(0.5 * new - 0.05 * (age - 62))
    life = np.where(mass < 0.6, mass / 0.1, 6 + (mass - 0.6) / 0.02)
    frame = pd.DataFrame(
        {"time": life.clip(max=40), "event": life < 40, "age": age, "arm": np.where(new, "new", "control")}
    )
    return cph.fit(cph.StepHazard(), cph.read_lifetimes(frame, covariates="age,arm", unit="months"), "gibbs")


@pytest.fixture(scope="module")
def page(trial, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "trial.html"
    trial.report(path, name="trial.csv", contrast=True, forecast=[6, 12], **QUESTIONS)
    return path


def test_every_output_answers_the_questions_at_one_reference(trial, page, tmp_path):
    age = np.quantile(trial.data.covariates[:, 0], 0.5, method="inverted_cdf")
    row, label = {"age": age, "arm": "control"}, f"age {age:g}, arm control"
    rmst, survival = trial.rmst(24.0, row)["mean"][0], trial.survival(12.0, row)["mean"][0]
    for shown in (trial.text(**QUESTIONS), page.read_text()):
        assert f"survival, for {label}" in shown and f"{rmst:.4g}" in shown and f"{survival:.4g}" in shown
        assert "new against control" in shown and "extrapolation" in shown and f"Burn-in, for {label}" in shown
    trial.export(tmp_path / "trial.csv", **QUESTIONS)
    table = pd.read_csv(tmp_path / "trial.csv").drop_duplicates("quantity").set_index("quantity")
    assert table.loc["rmst", "mean"] == pytest.approx(rmst) == trial.to_dict(**QUESTIONS)["rmst"][0]["mean"]
    assert table.loc["rate[0]", "mean"] == pytest.approx(trial.hazard(1e-9, row)["mean"][0])
    assert set(table.loc[["rate[0]", "survival", "quantiles", "burn_in_time"], "covariates"]) == {label}
    assert "age 70, arm new" in trial.text(covariates={"age": 70, "arm": "new"})


def test_python_stays_at_zero_and_says_so(trial):
    with pytest.warns(cph.FitWarning, match="every covariate at 0, which lies outside the data"):
        curve = trial.hazard(1e-9)
    assert curve["mean"][0] == pytest.approx(trial.summary().loc["rate[0]", "mean"])
    assert curve.attrs == trial.summary().attrs == {"covariates": "every covariate at 0"}


def test_the_top_of_the_page_is_plain(page, step_fit, tmp_path):
    top = re.sub(r'src="[^"]*"', "", page.read_text().split('<section id="technical">')[0])
    assert not re.search(r"q025|q975|tau\[|rate\[|coef\[|\[T\.", top)
    assert top.index("trial.csv: 120 rows") < top.index('class="finding"') < top.index("Numbers at risk")
    lead = re.search(r'<div class="finding">(.*?)</div>', top)[1]
    assert lead.count("<p>") == 3 and "assuming that any change is a jump" in lead
    assert top.index("<h2>Answers") < top.index("<h2>The fit and the data") < top.index("<details>")
    assert "This model assumes" in top.partition("<details>")[2] and "<details open" not in top
    assert "<td>80 (0)</td>" in top and "<td>40 (0)</td>" in top
    step_fit.report(tmp_path / "unasked.html")
    assert "Burn-in" not in (tmp_path / "unasked.html").read_text()


def test_many_changes_are_a_table(leukemia):
    text = cph.fit(cph.StepHazard(3, tau=[100.0, 300.0, 700.0]), leukemia).text()
    assert "between 3 changes" in text and "It goes from" not in text and re.search(r"700 days +0\.000\d+ \(", text)


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is installed")
@pytest.mark.parametrize("width", [400, 1200])
def test_nothing_overflows_in_a_browser(page, width):
    """The page allows no script, so it is measured from a frame of that width around it."""
    frame = page.with_name(f"frame{width}.html")
    frame.write_text(
        f'<iframe src="{page.name}" style="width: {width}px; border: 0" onload="const d = contentDocument,'
        " every = s => [...d.querySelectorAll(s)], top = s => every(s).filter(e => !e.closest('#technical'));"
        " every('details').forEach(e => e.open = true);"
        " document.title = [d.documentElement.scrollWidth - d.documentElement.clientWidth,"
        " top('.scroll').filter(e => e.scrollWidth > e.clientWidth).length,"
        " every('img').filter(e => !e.naturalWidth).length, Math.min(...every('img').map(e => e.width)),"
        " new Set(top('img').slice(1, 3).map(e => e.x)).size]\"></iframe>"
    )
    options = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    options += " disable-sync allow-file-access-from-files dump-dom"
    options += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    call = [
        BROWSER,
        *(f"--{name}" for name in options.split()),
        f"--user-data-dir={frame.with_suffix('')}",
        frame.as_uri(),
    ]
    shown = subprocess.run(call, capture_output=True, text=True, timeout=120, check=True).stdout
    overflow, cut_tables, broken, narrowest, columns = map(
        int, re.search(r"<title>([\d,]+)</title>", shown)[1].split(",")
    )
    assert (overflow, cut_tables, broken) == (0, 0, 0) and narrowest > 340 and columns == (1 if width == 400 else 2)
