"""What is said of the dispersion of counts."""

from collections.abc import Iterator

import numpy as np

from ...data._warnings import Code, Doubt
from ...results._posterior import Posterior
from ...results.checks import _diagnostics as diagnostics
from ...results.checks._dispersion import noise_of
from .._words import Words, percent
from ._lead import Finding

_SURE = 0.95


def dispersion_finding(words: Words) -> Finding:
    fit = words.fit
    if "dispersion" not in fit.draws:
        return Finding([])
    draws = fit.flat["dispersion"]
    middle = f"{np.quantile(draws, 0.5, method='inverted_cdf'):.0%}"
    allowed = "The evidence, the intervals and any forecast allow for that."
    prior = fit.parts.likelihood.dispersion
    if prior is not None and prior.is_known:
        return Finding([], [f"The rate is taken to vary by {middle} from one period to the next. {allowed}"])
    if np.mean(draws > 0) < _SURE:
        chance = percent(np.mean(draws > 0))
        return Finding(
            [], [f"The counts may vary more than Poisson's (probability {chance}), and that is allowed for."]
        )
    return Finding(
        [], [f"The counts are noisy: their rate varies by about {middle} from one period to the next. {allowed}"]
    )


def dispersion_warnings(fit: Posterior) -> Iterator[Doubt]:
    """A warning where the counts vary more than the model allows."""
    is_allowed_for = "dispersion" in fit.draws
    remedy = "Give the model `dispersion='auto'`, or use `analyse`; and look for a `season` or a missing `exposure`."
    if (ratio := diagnostics.dispersion(fit)) is not None:
        yield Doubt(
            Code.DISPERSION,
            f"The counts vary {ratio:.2g} times as much around the fit as"
            f" {'its dispersion allows' if is_allowed_for else 'Poisson counts do'}, so the intervals are too narrow"
            " and the evidence for a change too strong. "
            + ("Look for a trend, a `season`, a missing `exposure` or a wrong count." if is_allowed_for else remedy),
        )
    elif not is_allowed_for and (noise := noise_of(fit.compact)).is_clear:
        yield Doubt(
            Code.DISPERSION,
            f"From one period to the next the counts vary more than Poisson counts do, as if their rate moved by about"
            f" {noise.dispersion:.0%}. The model takes such noise for changes, which may not be real. {remedy}",
        )
