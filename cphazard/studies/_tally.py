"""Running sums over replicates, whose size does not grow with their number, and the table that they give."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._warnings import Code, warn

SUMS = ("good", "error", "error2", "error4", "intervals", "covered", "width", "truth")


class Tally(NamedTuple):
    done: np.ndarray  # (scenario,): replicates 0 to done - 1 are in the sums
    sums: np.ndarray  # (scenario, output, len(SUMS))

    @classmethod
    def empty(cls, study: dict[str, Any]) -> "Tally":
        return cls(
            np.zeros(len(study["scenarios"]), int),
            np.zeros((len(study["scenarios"]), len(study["outputs"]), len(SUMS))),
        )

    @classmethod
    def from_lists(cls, stored: dict[str, Any]) -> "Tally":
        sums = np.array(stored["sums"], float)
        if stored["format_version"] < 3:  # the truth was one number for all replicates, and had no sum
            sums = np.dstack([sums, sums[..., 0] * stored["study"]["truth"]])
        return cls(np.array(stored["done"], int), sums)

    def add(self, scenario: int, values: np.ndarray) -> "Tally":
        """A new tally with the (replicate, output, column) values added. An interrupt leaves the old one whole."""
        estimate, low, high, truth = values.T
        good = np.isfinite(estimate) & np.isfinite(truth) & ~np.isnan(low) & ~np.isnan(high)
        interval = good & ~(np.isposinf(low) & np.isneginf(high))
        with np.errstate(invalid="ignore", over="ignore"):
            error = np.where(good, estimate - truth, 0.0)
            terms = (
                good,
                error,
                error**2,
                error**4,
                interval,
                interval & (low <= truth) & (truth <= high),
                np.where(interval, high - low, 0.0),
                np.where(good, truth, 0.0),
            )
        done = self.done.copy()
        sums = self.sums.copy()
        done[scenario] += len(values)
        sums[scenario] += np.stack(terms, axis=-1).sum(axis=1)
        return Tally(done, sums)


def scenario_columns(scenario: dict[str, Any], results: dict[str, Any]) -> dict[str, Any]:
    """A scenario's entries as columns beside the results. One whose name is taken gets a prefix."""
    return {f"scenario_{name}" if name in results else name: value for name, value in scenario.items()}


def tidy_table(study: dict[str, Any], tally: Tally) -> pd.DataFrame:
    """One row for each scenario, estimator and quantity."""
    good, error, error2, error4, intervals, covered, width, truth_sum = tally.sums.reshape(-1, len(SUMS)).T
    done = np.repeat(tally.done, len(study["outputs"]))
    outputs = study["outputs"] * len(study["scenarios"])
    with np.errstate(all="ignore"):
        truth = truth_sum / good if study["truth"] is None else np.ravel(study["truth"])
        bias = error / good
        mse = error2 / good
        coverage = covered / intervals
        results = {
            "estimator": [estimator for estimator, _ in outputs],
            "quantity": [quantity for _, quantity in outputs],
            "replicates": done,
            "failed": done - good.astype(int),
            "truth": truth,
            "mean": truth + bias,
            "bias": bias,
            "bias_mcse": np.sqrt(np.maximum(mse - bias**2, 0.0) / (good - 1)),
            "mse": mse,
            "mse_mcse": np.sqrt(np.maximum(error4 / good - mse**2, 0.0) / (good - 1)),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / intervals),
            "width": width / intervals,
        }
    scenarios = [scenario_columns(row, results) for row in study["scenarios"] for _ in study["outputs"]]
    table = pd.DataFrame(scenarios, index=range(done.size)).assign(**results)
    if failed := int(table["failed"].sum()):
        message = (
            f"{failed:,} estimates failed. They are counted in the column 'failed'; the other columns describe"
            " the rest."
        )
        warn(Code.FAILED_ESTIMATES, message, stacklevel=3)
    return table
