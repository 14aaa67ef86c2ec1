"""Ebrahimi, Gelfand, Ghosh and Ghosh (1997): the insulation data"""

import numpy as np
import pandas as pd

import cphazard as cph

from ._page import Section, panels
from ._verdicts import fit_many, posterior_table

TABLE_2 = {"rate before": ".0175 .0077 .0792", "rate after": ".0103 .0039 .0206", "tau": "55.34 19.18 188.53"}


def _table_2(fit: cph.Fit) -> pd.DataFrame:
    rate = fit.draws["rate"]
    draws = {"rate before": rate[..., 0], "rate after": rate[..., 1], "tau": fit.draws["tau"][..., 0]}
    return posterior_table(draws, "median 2.5% 97.5%", TABLE_2, 5000)


def run(section: Section) -> None:
    data = cph.datasets.insulation()
    last = data.time.max()
    # Section 3 of the paper: gamma priors with these means and variance 1,000.
    priors = [(mean**2 / 1e3, mean / 1e3) for mean in (4 / last, 4 / (3 * last))]
    model = cph.StepHazard(1, "decreasing", priors, "between")
    exact = fit_many(section, model, data, "exact")
    section.printed_table(
        "table2",
        "Table 2",
        _table_2(exact),
        "The table does not follow from the stated model. The posterior probability that tau is below its printed"
        f" median is {np.mean(exact.draws['tau'] < 55.34):.2f}, where a median has 0.5. The cause is not known.",
    )
    gibbs = fit_many(section, model, data, "gibbs")
    section.table("table2_gibbs", "The same by the paper's Gibbs sampler, in place of quadrature", _table_2(gibbs))
    figure, ((left, right),) = panels(1, 2)
    left.hist((exact.draws["rate"][..., 1] / exact.draws["rate"][..., 0]).ravel(), 40, density=True, alpha=0.7)
    left.set(xlabel="Later over earlier rate", ylabel="Posterior density")
    exact.plot("tau", right)
    section.figure("figure1", "Figure 1: the ratio of the rates, and tau", figure)
    figure, ((ax,),) = panels(1, 1)
    exact.plot("survival", ax)
    section.figure("figure2", "Figure 2: survival", figure)
