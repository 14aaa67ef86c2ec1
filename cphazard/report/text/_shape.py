"""The shape of a hazard in an engineer's words. No fall or rise is claimed that the data do not show."""

from ...models import _findings as claims
from ...results._axis import follow_up
from ...results.evidence._trend import Trend, early_fall, late_rise
from .._words import Words, bayes_factor, number, percent
from ._lead import Finding

_NAMES = {"decreasing": "falling then flat", "increasing": "flat then rising"}


def shape_finding(claim: claims.Shape, words: Words) -> Finding:
    fit = words.fit
    extras = words.fit.extras
    noun = words.noun
    fall = early_fall(fit)
    rise = late_rise(fit)
    if claim.shape == "auto":
        shares = sorted(extras["shape_probability"].items(), key=lambda pair: -pair[1])
        listed = "; ".join(f"{_NAMES.get(shape, shape)}, {percent(share)}" for shape, share in shares)
        shape = f"The shape, with each probability: {listed}."
        reasons = [f"probability {percent(extras[name])}" for name in ("prob_infant_mortality", "prob_wear_out")]
    else:
        shape = f"The {noun} is taken to be {_NAMES.get(claim.shape, claim.shape).replace('bathtub', 'a bathtub')}."
        reasons = [_factor(fall), _factor(rise)]
    lines = []
    for name, trend, reason, column in zip(
        ("infant mortality", "wear-out"), (fall, rise), reasons, ("useful_from", "useful_to"), strict=True
    ):
        verdict = {"shown": "There is", "absent": "There is no sign of", "unclear": "The data cannot tell if there is"}
        missed = ", which this shape cannot follow" * (trend.verdict == "shown" and column not in words.points)
        lines.append(f"{verdict[trend.verdict]} {name} ({reason}){missed}.")
    begins = fall.verdict == "shown" and "useful_from" in words.points
    ends = rise.verdict == "shown" and "useful_to" in words.points
    if begins or ends:
        first = words.time("useful_from") if begins else "the start"
        last = words.time("useful_to") if ends else f"the end of follow-up, {words.when(follow_up(fit.rows))}"
        within = f"{100 * claims.USEFUL_LIFE:g}%"
        lines.append(f"The useful life, with the {noun} within {within} of its floor, runs from {first} to {last}.")
    return Finding([*lines, f"The floor of the {noun} is {words.rate('floor')}."], [shape])


def turning_finding(claim: claims.TurningPoint, words: Words) -> Finding:
    noun = words.noun
    fall = early_fall(words.fit)
    rise = late_rise(words.fit)
    doubts = [
        f"The data {'show no' if trend.verdict == 'absent' else 'do not clearly show any'} {name} ({_factor(trend)})."
        for name, trend, order in (("early fall", fall, "increasing"), ("late rise", rise, "decreasing"))
        if trend.verdict != "shown" and claim.order != order
    ]
    if claim.order != "any":
        return Finding([f"The {noun} is taken to be {claim.order} throughout.", *doubts])
    if doubts:
        seen = [
            f"The {noun} {what}."
            for what, found in (("falls at first", fall), ("rises late", rise))
            if found.verdict == "shown"
        ]
        turn = f"This model assumes a turning point all the same, and puts it at {words.time('tau[0]')}."
        said = Finding([*seen, *doubts, turn], [words.reword("`ShapeHazard` weighs the shapes, and assumes none.")])
    else:
        said = Finding([f"The {noun} falls, turns at {words.time('tau[0]')}, and then rises."])
    lines = []
    for shape in ("increasing", "decreasing"):
        if (value := words.fit.extras[f"log_bayes_factor_{shape}"]) is not None:
            lines.append(
                f"Against this bathtub, a hazard that is only {shape} has log Bayes factor {number(value)}:"
                f" probability {percent(words.fit.extras[f'prob_{shape}'])} at even prior odds."
            )
    return said.then(Finding([], lines))


def flat_level_finding(claim: claims.FlatLevel, words: Words) -> Finding:
    within = f"within {100 * claim.epsilon:g}% of its final level"
    flat = words.fit.extras["flat_from"]
    if words.fit.extras["tau_epsilon"] == 0:
        lines = [f"The estimated hazard is {within} from the start, so no burn-in helps."]
    elif (fall := early_fall(words.fit)).verdict == "shown":
        lines = [f"The hazard comes {within} at {words.time('tau_epsilon')}."]
    else:
        lines = [
            f"The data do not show an early fall ({_factor(fall)}), so they support no burn-in.",
            f"The estimate assumes one all the same, and comes {within} at {words.time('tau_epsilon')}.",
        ]
    since = f", taken to be constant from {words.when(flat)} on" if flat < float("inf") else ""
    return Finding([*lines, f"The final level is {words.rate('flat_rate')}{since}."])


def _factor(trend: Trend) -> str:
    return f"Bayes factor {bayes_factor(trend.log_bayes_factor)}"
