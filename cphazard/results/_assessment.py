"""How well a fit explains and predicts its data: the evidence, leave-one-out densities and WAIC."""

import warnings

import numpy as np

from ..data._errors import FitWarning, InputError
from ..data._padding import size_class
from ..inference import _predictive as predictive
from ..inference._evidence import Estimators, Evidence
from ..inference._host import run_on_host
from ..inference._predictive import Score
from ..inference._sample import make_plan
from ..models._base import Model, Params
from ..models._change import ChangeModel
from ._posterior import Posterior, in_x64
from ._reliability import MAX_TABLE_NUMBERS

_FEWEST_DRAWS = 100


class Assessment(Posterior):
    def evidence(self) -> Evidence:
        """The log evidence with its error: exact where the model allows, else by bridge sampling."""
        if "evidence" not in self._cache:
            self._need_evidence()
            if self.log_evidence is not None:
                error = float(self._stats.get("log_evidence_error", 0.0))
                found = Evidence(self.log_evidence, error, "exact" if self.method == "exact" else "importance sampling")
            else:
                found = self._evidence_of(self.model, self._draws)
            self._cache["evidence"] = found
        return self._cache["evidence"]

    def change_evidence(self) -> Evidence:
        """The log Bayes factor of this model against the same one with no change."""
        if "change" not in self._cache:
            own, null = self.evidence(), self.model._without_change()
            if "changes_probability" in self._stats:
                # Against no change stands the average over one change or more.
                none, prior = self._stats["log_evidence_no_change"], self._stats["changes_prior"][0]
                value = np.log(self._stats["changes_probability"][1:].sum() / (1 - prior)) + own.value - none
                return own._replace(value=float(value))
            if null is None:
                raise InputError("This model has no version without a change. Fit one that has none, and use compare.")
            if "log_evidence_no_change" in self._stats:
                other = Evidence(float(self._stats["log_evidence_no_change"]), 0.0, "exact")
            else:
                other = self._evidence_of(null, None)
            self._cache["change"] = Evidence(
                own.value - other.value, float(np.hypot(own.error, other.error)), own.method
            )
        return self._cache["change"]

    @in_x64
    def loo(self) -> Score:
        """Leave-one-out log predictive densities: exact where that is affordable, else by PSIS."""
        self._need_posterior("Leave-one-out")
        rows = self._rows
        padded = rows.pad(size_class(rows.time.size, 16))
        if self.model._has_exact_loo(padded):
            score = predictive.exact_loo(self.model, padded)
            return score._replace(pointwise=score.pointwise[: rows.time.size])
        score = predictive.psis_loo(self.model, self._flat, rows)
        if not score.diagnostic <= 0.7:
            message = f"The largest Pareto k is {score.diagnostic:.2f}, so the leave-one-out score is unreliable."
            warnings.warn(f"{message} Take more draws, or compare by the evidence.", FitWarning, stacklevel=3)
        return score

    @in_x64
    def waic(self) -> Score:
        """The widely applicable information criterion, as an expected log predictive density."""
        self._need_posterior("WAIC")
        return predictive.waic(self.model, self._flat, self._rows)

    @in_x64
    def pointwise_log_likelihood(self) -> np.ndarray:
        """The log likelihood of one unit of each row, with axes (chain, draw, row)."""
        self._need_posterior("The pointwise log likelihood")
        if np.prod(self._shape) * self._rows.time.size > MAX_TABLE_NUMBERS:
            raise InputError(
                "Draws times rows come to over 2 GB. Take fewer draws, or use loo() and waic(), which need less."
            )
        blocks = list(predictive.pointwise_blocks(self.model, self._flat, self._rows))
        return np.concatenate(blocks, axis=1).reshape(*self._shape, -1)

    def _need_posterior(self, what: str) -> None:
        if self.method == "mle":
            raise InputError(f"{what} needs a posterior, and this is a maximum likelihood fit. Use a Bayesian method.")

    def _need_evidence(self) -> None:
        self._need_posterior("The evidence")
        if not self.model._proper:
            raise InputError(
                "The evidence does not exist under an improper prior. Use proper priors, or compare by"
                " prediction: criteria=['loo', 'waic']."
            )

    @in_x64
    def _evidence_of(self, model: Model, draws: Params | None) -> Evidence:
        rows, seed = self._compact, self._settings["seed"]
        sized = model._sized(self._rows, np.zeros(0))
        method = sized._auto(rows)
        if method == "exact":
            run = run_on_host(seed, sized, rows, make_plan(method, 1, 1, 0, 1, None), False)
            return Evidence(float(run.stats["log_evidence"]), 0.0, "exact")
        if draws is None:
            draws = run_on_host(seed, sized, rows, make_plan(method, 4, 1000, 500, 1, None), False).draws
        return self._estimators(model, draws).bridge()

    @in_x64
    def _estimators(self, model: Model, draws: Params) -> Estimators:
        if not isinstance(model, ChangeModel) or "changes" in draws:
            raise InputError(
                "This model's evidence cannot be estimated from draws. Compare by prediction: criteria=['loo']."
            )
        if draws["tau"].shape[1] < _FEWEST_DRAWS:
            raise InputError(f"An estimate of the evidence needs at least {_FEWEST_DRAWS} draws a chain. Take more.")
        estimators = Estimators(model, self._compact, draws, self._settings["seed"])
        if estimators.allowed.sum() < 20:
            raise InputError(
                "The order constraints leave too little of the prior to estimate the evidence. Use fewer changes."
            )
        return estimators
