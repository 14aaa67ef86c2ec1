"""Draws of the unknown change points, from their posterior and from their prior."""

import numpy as np

from ...inference._evidence import prior_taus
from ...models._findings import TauNote
from .._posterior import Posterior
from .._precision import in_x64


def free_taus(fit: Posterior) -> dict[str, np.ndarray]:
    """The finite draws of each change point that is not fixed, by its printed name."""
    found = {
        name: values[np.isfinite(values)]
        for name, values in fit.columns.items()
        if name.rpartition(".")[2].startswith("tau[")
    }
    return {name: values for name, values in found.items() if values.size and np.ptp(values) > 0}


@in_x64
def prior_draws(fit: Posterior) -> np.ndarray | None:
    """Draws from the prior with axes (draw, change); None where each change point's prior is flat on its range."""
    notes = [note for note in fit.findings.priors if isinstance(note, TauNote)]
    must_ascend = fit.draws["tau"].shape[-1] > 1 and fit.parts.likelihood.has_ascending_tau
    if "changes" in fit.draws and fit.parts.summary.of_wrappers is not None:
        return None
    if not must_ascend and not any(note.observed or note.prior for note in notes):
        return None
    draws = np.asarray(prior_taus(*fit.unlabelled))
    if not must_ascend:
        return draws
    draws = draws[:, : fit.changes]
    share_one_prior = len(notes) == 1
    return np.sort(draws, axis=1) if share_one_prior else draws[(np.diff(draws, axis=1) > 0).all(axis=1)]
