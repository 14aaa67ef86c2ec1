"""The codes of warnings that were stored without one, in formats 1 to 3, from the words that they had then."""

from typing import Any

from ...data._warnings import Code, Doubt

_PHRASES = {
    "failed, and the rest were weighed": Code.CANDIDATE_FAILED,
    "does not fit": Code.MISFIT,
    "Weights are counts": Code.SAMPLING_WEIGHTS,
    "far past its other values": Code.TIME_CODE,
    "The data hold no events": Code.NO_EVENTS,
    "There are no events for": Code.SEPARATION,
    "counts vary": Code.DISPERSION,
    "x = 0 lies so far": Code.COVARIATE_SCALE,
    "Tied times were taken as exact": Code.EXACT_TIES,
    "The intervals overlap": Code.OVERLAPPING_INTERVALS,
    "moves diverged": Code.DIVERGENCES,
    "bootstrap samples": Code.BOOTSTRAP,
    "The search": Code.NOT_CONVERGED,
    "quadrature over": Code.QUADRATURE,
    "The weighted draws": Code.IMPORTANCE_WEIGHTS,
    "The importance weights": Code.IMPORTANCE_WEIGHTS,
    "The chains disagree": Code.RHAT,
    "too few draws": Code.ESS,
    "effective draws": Code.ESS,
    "piles up": Code.PILE_UP,
    "Cox's partial likelihood": Code.BASELINE_DATE,
    "`flat_from`": Code.FLAT_PART,
}


def as_doubt(stored: Any) -> Doubt:
    """From a (code, message) pair, or from a bare message."""
    if not isinstance(stored, str):
        return Doubt(*stored)
    return Doubt(next((code for phrase, code in _PHRASES.items() if phrase in stored), Code.OTHER), stored)
