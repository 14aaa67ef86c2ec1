"""What the name of a column says about its meaning. Each pattern is matched against the whole of ``words(name)``."""

import re
from collections.abc import Iterable

from ._table import bare_name, plain_name

_THINGS = r"(unit|item|part|piece|device|component|sample|specimen|patient|subject|case|row|record|observation|obs)s?"
_OUTCOMES = r"(failures?|failed|events?|deaths?|suspensions?|suspended|censored|returns?|incidents?|accidents?)"
_TALLY = r"(counts?|quantity|qty|frequency|freq)"
_HOW_MANY = r"(n|no|nr|num|number)( of)?"
_BEARERS = (
    r"(subject|subj|patient|pat|pt|participant|person|individual|animal|customer|unit|item|part|device|machine|asset"
    r"|system|vehicle|engine|equipment|component|serial|case)"
)

# Used without being asked for, and reported.
EPOCH = ("time", "epoch", "date", "timestamp")
COUNT = rf"{_TALLY}|number in state|{_HOW_MANY} ?{_THINGS}|{_THINGS} {_TALLY}|anzahl|aantal|antal|cantidad|quantit[éeà]"
ENTRY = r"entry|enter|(late|delayed) entry|entry time|time of entry|t ?entry|t ?start|(left )?truncation( time)?"
EXPOSURE = r"exposure|(person|patient|unit) (years|months|days|hours|time)|pyears|pyrs|(units )?in service"
ID = rf"id|uid|pid|u?subjid|patno|sn|subject|patient|participant|unit|serial|{_BEARERS} ?(id|no|nr|num|number|key|code)"
UNIT = r"units?|time units?|units? of time|avalu"

# Asked about, where their values fit.
MAYBE_COUNT = (
    rf"n|num|number|units|cases|multiplicity|(sampling |sample |survey |case |freq(uency)? |[pf])?(w|wt|wgt|weights?)"
    rf"|ipw|iptw|{_HOW_MANY} ?{_OUTCOMES}|{_OUTCOMES} {_TALLY}|{_TALLY} (of )?({_OUTCOMES}|{_THINGS})"
)
MAYBE_ENTRY = r".*\b(entry|enter|entered|trunc\w*)\b.*|(start|begin|from)( \w+)?|\w+ (start|in)|t ?0|time ?0"
MAYBE_EXPOSURE = rf"{EXPOSURE}|exposure \w+|offset|py|(n |number )?at risk|n ?risk|population|fleet( size)?"
ENDPOINT = r"paramcd|param|end ?point|etype"
CURVE = r".*\b(surv|survival|s|reliability|unreliability|prob|probability|cdf|km|percent|proportion|fraction)\b.*"
FLAG = r".*\b(cens\w*|cnsr\d*|suspen\w*|status|stat|events?|fail(ed|ures?)?|dead|died|deaths?|alive|running)\b.*"
SAMPLING_WEIGHT = r"(sampling |sample |survey |p)?(w|wt|wgt|weights?)|ipw|iptw"

CNSR = r".*\bcnsr\d*\b.*"  # CDISC's ADaM: 0 for an event, and any positive number for censoring
NOT_FAILED = (
    r".*(cens|suspen|alive|surviv).*|.*\b(not|no|non|without|free|still|un(failed|broken|finished)|running|(is)?active"
    r"|working|works|operat(ing|ional|ive)|function(ing|al)|in (service|use|operation|remission)|ok|okay|good|healthy"
    r"|intact|living|ongoing|open|current|continuing|retained|remain\w*|stayed|at risk|pass(ed)?|run ?out|rc)\b.*"
)


def words(name: str) -> str:
    """``stillRunning``, ``STILL_RUNNING`` and ``Still running? (y/n)`` are the same."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare_name(name))
    return plain_name(re.sub(r"[?#:/]", " ", spaced))


def says(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, words(name)) is not None


def named(pattern: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if says(pattern, name)]
