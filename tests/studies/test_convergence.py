"""The convergence study says when chains have settled, and does not say so of chains that have not."""

import numpy as np
import pytest
from scipy import stats

import cphazard as cph
from cphazard.studies._convergence import _distances

SIZES = {"chains": 256, "superchains": 16}


def test_the_distance_is_kolmogorovs_also_with_ties():
    rng = np.random.default_rng(0)
    values = rng.poisson(3.0, (40, 5)) + rng.normal(size=(40, 5)) * np.arange(5)
    exact = rng.poisson(3.5, 300)
    np.testing.assert_allclose(
        _distances(values, exact), [stats.ks_2samp(column, exact).statistic for column in values.T]
    )


def test_a_sampler_that_mixes_settles_on_the_exact_posterior(leukemia):
    study = cph.convergence_study(cph.StepHazard(), leukemia, **SIZES)
    first, last = (study.table[study.table["sweep"] == sweep].set_index("quantity") for sweep in (1, 64))
    for measure, limit in study.limits.items():
        assert first.loc["tau[0]", measure] > limit > last.loc["tau[0]", measure]
    assert f"From sweep {study.settled} on, 256 chains of gibbs cannot be told" in str(study)
    assert [len(ax.lines) for ax in study.plot().axes] == [4, 4]


def test_chains_that_agree_on_another_posterior_have_not_settled(leukemia):
    other = cph.fit(cph.StepHazard(tau=(0, 600)), leukemia).draws["tau"]
    study = cph.convergence_study(cph.StepHazard(), leukemia, **SIZES, exact={"tau[0]": other})
    assert study.settled is None and "The slowest quantity is tau[0]" in study.message


@pytest.mark.long
def test_without_an_exact_posterior_chains_that_hardly_move_are_still_found_out(leukemia):
    stuck = cph.HMC(1, step_size=1e-3, adapt=False)
    study = cph.convergence_study(
        cph.WeibullHazard(0), leukemia, **SIZES, quantities=lambda p: {"k": p["shape"]}, kernel=stuck
    )
    assert study.settled is None and study.table["distance"].isna().all() and len(study.plot().axes) == 1


def test_what_cannot_be_studied_is_refused(leukemia):
    with pytest.raises(cph.InputError, match="no Markov chain"):
        cph.convergence_study(cph.SmoothHazard(), leukemia)
    with pytest.raises(cph.InputError, match="superchains of two or more"):
        cph.convergence_study(cph.StepHazard(), leukemia, chains=16, superchains=16)
