"""What the name of a column says about its meaning: the one table behind the readers and docs/input.md.

A name is only a sign. The reader that takes a column, or asks about it, also checks that its values fit.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn

from ..data._errors import InputError
from ._table import bare_name, plain_name


def words(name: str) -> str:
    """The words of a name, so that ``stillRunning``, ``STILL_RUNNING`` and ``Still running? (y/n)`` are the same."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare_name(name))
    return plain_name(re.sub(r"[?#:/]", " ", spaced))


def ask(column: str, doubt: str, remedy: str) -> NoReturn:
    """Refuse the table with a question about one column."""
    raise InputError(f"Column {column!r} {doubt}. {remedy}; if it is something else, name it in `ignore`.")


@dataclass(frozen=True)
class Meaning:
    """One thing that a column can mean.

    Attributes:
        holds: What such a column holds, in words that can follow "may hold".
        outcome: What the reader does with it; or for a meaning that is ``asked`` about, the remedy.
        names: Usual names, in lower case. They also help to find the header of a file.
        pattern: A regular expression for the whole of ``words(name)``, which takes further names.
        asked: Whether the reader stops and asks, where it would otherwise use the column and say so.
    """

    holds: str
    outcome: str
    names: tuple[str, ...]
    pattern: str | None = None
    asked: bool = False

    def fits(self, column: str) -> bool:
        """Whether the name of the column suggests this meaning."""
        spoken = words(column)
        return spoken in self.names or (self.pattern is not None and re.fullmatch(self.pattern, spoken) is not None)

    def among(self, columns: Iterable[str]) -> list[str]:
        return [column for column in columns if self.fits(column)]

    def ask(self, column: str) -> NoReturn:
        ask(column, f"may hold {self.holds}", self.outcome)


_THINGS = r"(unit|item|part|piece|device|component|sample|specimen|patient|subject|case|row|record|observation|obs)s?"
_OUTCOMES = r"(failures?|failed|events?|deaths?|suspensions?|suspended|censored|returns?|incidents?|accidents?)"
_TALLY = r"(counts?|quantity|qty|frequency|freq)"
_HOW_MANY = r"(n|no|nr|num|number)( of)?"
_BEARERS = (
    r"(subject|subj|patient|pat|pt|participant|person|individual|animal|customer|unit|item|part|device|machine|asset"
    r"|system|vehicle|engine|equipment|component|serial|case)"
)
_LENGTHS = r"(years|yrs|quarters|months|weeks|days|hours|hrs|minutes|time)"
SO_FAR = r"(cum|cumul\w*|cumsum|accumulated|running (total|sum|count)|to date|so far)"
_CENSORED = r"cens(ored|oring|or)?"

# Lifetimes: when a unit was at risk.

TIME = Meaning(
    holds="the time of the event or of censoring",
    outcome="`time`: numbers or timedeltas. `12+` and `>12` are right censored, and `<15` and `15-` left censored",
    names=("time", "duration"),
)
OTHER_TIME = Meaning(
    holds="the same in CDISC's ADaM and in Weibull++",
    outcome="`time`, if no column has a name above. Failing these too, it is the only column left",
    names=("aval", "state end time"),
)
FOLLOW_UP = Meaning(
    holds="the last time at which a unit was seen",
    outcome="Fills the empty `time` or `stop` of censored rows",
    names=("days to last follow up", "last contact", "censoring time"),
    pattern=r".*\b(follow ?up|fu|lfu|last (known )?(contact|seen|visit|alive)|lastfollowup|cens\w* (time|date))\b.*",
)
FAILURE_TIMES = Meaning(
    holds="a list of failure times",
    outcome="Beside a list of censored times, the two are stacked. A count to the right of each is its `weight`",
    names=("failures", "failure times"),
    pattern=r"(failures?|failed|events?|deaths?)( times?)?|times? (to|of) failure",
)
CENSORED_TIMES = Meaning(
    holds="a list of censored times",
    outcome="See the row above",
    names=("right censored", "suspensions"),
    pattern=rf"((right ?)?{_CENSORED}|suspensions?|suspended|survivors|run ?outs?)( times?)?",
)
START = Meaning(
    holds="when a row began",
    outcome="`start`. With dates the time is the difference; with numbers the row is at risk on (start, stop]",
    names=("start", "start date", "start time", "begin", "installed", "tstart"),
)
STOP = Meaning(
    holds="when it ended",
    outcome="`stop`. An empty date needs `cut_off`",
    names=("end", "stop", "end date", "end time", "stop date", "stop time", "removed", "tstop", "exit", "exit time"),
)
LOWER = Meaning(
    holds="the lower end of an interval",
    outcome="`lower`. An empty cell is 0",
    names=("lower", "left", "time1", "l", "lower bound", "lower limit", "lower time", "left time", "last inspected"),
)
UPPER = Meaning(
    holds="its upper end",
    outcome="`upper`. An empty cell is right censoring",
    names=("upper", "right", "time2", "r", "upper bound", "upper limit", "upper time", "right time"),
)
LAST_INSPECTED = Meaning(
    holds="when a unit was last seen working, in Weibull++",
    outcome="A failure lies between this and the time",
    names=("last inspected", "last inspection"),
    pattern=r"(time )?(of )?last inspect(ed|ion)( time)?",
)
ENTRY = Meaning(
    holds="late entry",
    outcome="`entry`. The row is at risk on (entry, time], as in R's `survival`",
    names=("entry", "tstart", "truncation"),
    pattern=r"enter|(late|delayed) entry|entry time|time of entry|t ?entry|t ?start|(left )?truncation( time)?",
)
UNIT = Meaning(
    holds="each row's unit of time",
    outcome="The times are converted to one unit",
    names=("unit", "avalu"),
    pattern=r"units|time units?|units? of time",
)

# Lifetimes: how a row ended, and whom it stands for.

EVENT = Meaning(
    holds="whether the row ended in an event",
    outcome="`event`: 1/0, true/false, yes/no, failed/censored, failed/running, F/S or dead/alive",
    names=("event", "status"),
)
OTHER_EVENT = Meaning(
    holds="the same in ADaM and in Weibull++",
    outcome="`event`, if no column has a name above",
    names=("cnsr", "state f or s"),
)
CNSR = Meaning(
    holds="ADaM's flag of censoring",
    outcome="0 is an event, and any positive number is censoring",
    names=("cnsr", "os cnsr"),
    pattern=r".*\bcnsr\d*\b.*",
)
LEFT_CENSORED = Meaning(
    holds="whether the event came before the row's time",
    outcome="The rows that it marks are left censored",
    names=("left censored", "below lod"),
    pattern=rf"(is )?(left ?{_CENSORED}|l ?cens|below (lod|loq|detection( limit)?)|non ?detects?)( flag| indicator)?",
)
COUNT = Meaning(
    holds="how many units or events the row stands for",
    outcome="`weight`. In a log at evenly spaced times, `count`",
    names=("count", "quantity", "frequency"),
    pattern=(
        rf"{_TALLY}|number in state|{_HOW_MANY} ?{_THINGS}|{_THINGS} {_TALLY}"
        r"|anzahl|aantal|antal|cantidad|quantit[éeà]"
    ),
)
ID = Meaning(
    holds="the unit that the row belongs to",
    outcome="`id`, if it repeats. Rows of one unit follow one another, as start-stop rows or one for each period",
    names=("id", "subject", "serial number"),
    pattern=rf"uid|pid|u?subjid|patno|sn|patient|participant|unit|serial|{_BEARERS} ?(id|no|nr|num|number|key|code)",
)
POPULATION = Meaning(
    holds="whether the row is in a population of ADaM's",
    outcome="All rows are read. A warning names a flag that would leave some out",
    names=("ittfl", "saffl", "fasfl"),
    pattern=r"(m?itt|saf|fas|pprot|pps?|rand|enrl|eff|compl|eval|anl\d\d)\d*[rp]?fl",
)
REMARKS = Meaning(
    holds="free text",
    outcome="Passed over, unless it alone speaks of censoring",
    names=("remarks", "comments", "notes"),
    pattern=r".*\b(remarks?|comments?|notes?|memo|description|annotations?|bemerkung(en)?|kommentar)\b.*",
)

# Returns from the field.

_SOLD = r"(sold|sales?|ship(ped|ments?|ping)?|in service|install(ed|ation)?|deliver(ed|y)|purchased?)"
_RETURNED = r"(return(ed|s)?|fail(ed|ures?)|claim(ed|s)?|repair(ed|s)?)"
_WHEN = r"(date|month|week|quarter|period)"
SOLD = Meaning(
    holds="when a unit went into service",
    outcome="`start`, if it holds dates, as does a column of the next row, and no column has a name above",
    names=("sold", "ship date", "date in service"),
    pattern=rf"({_WHEN} (of )?)?{_SOLD}( {_WHEN}| on)?",
)
RETURNED = Meaning(
    holds="when it failed",
    outcome="`stop`; see the row above",
    names=("returned", "failure date", "date of return"),
    pattern=rf"({_WHEN} (of )?)?{_RETURNED}( {_WHEN}| on)?",
)
REPORTED = Meaning(
    holds="when a failure came on file",
    outcome="`reported`, if it holds dates beside those of `start` and `stop`",
    names=("reported", "report date", "date reported"),
    pattern=rf"({_WHEN} (of )?)?report(ed|ing)?( {_WHEN}| on)?",
)
DEAD_ON_ARRIVAL = Meaning(
    holds="units that never worked",
    outcome="`dead_on_arrival`: a flag for each row, or in a chart a count",
    names=("doa", "dead on arrival", "out of box"),
    pattern=r"(is )?(d ?o ?a|dead on arrival|out of (the )?box)( \w+)?",
)
UNITS_SOLD = Meaning(
    holds="the units of a cohort, in a chart or a table of sales",
    outcome="Those that were not returned are still in service",
    names=("shipped", "sales", "quantity in service"),
    pattern=rf"(({_TALLY}|units|{_HOW_MANY}) )?({_SOLD}|built|produced|production|volume)( ({_TALLY}|units))?|units",
)
UNITS_RETURNED = Meaning(
    holds="the units of a row of a table of returns",
    outcome="Without it, each row is one unit",
    names=("returns", "quantity returned"),
    pattern=rf"(({_TALLY}|units|{_HOW_MANY}) )?{_RETURNED}( ({_TALLY}|units))?|units",
)

# Event logs and counts per period.

EPOCH = Meaning(
    holds="the time of an event, or the start of a period",
    outcome="`time`: numbers, dates, Unix time, or codes of periods, in any order",
    names=("time", "epoch", "date", "timestamp"),
)
PERIOD = Meaning(
    holds="the period of a count",
    outcome="`time`, beside a count",
    names=("year", "month", "week", "quarter", "day", "period", "epiweek", "epi week", "isoweek", "iso week", "yyyymm"),
)
GAPS = Meaning(
    holds="the times between events",
    outcome="`gaps`",
    names=("gap", "gaps"),
)
RUNNING_TOTAL = Meaning(
    holds="all the events so far",
    outcome="`count`, after differencing; `cumulative` overrides the name",
    names=("cumulative count", "running total", "cases to date"),
    pattern=rf".*\b{SO_FAR}\b.*",
)
EXPOSURE = Meaning(
    holds="the exposure of a period",
    outcome="`exposure`: the units in service, unless the next row's names or `exposure_kind` say otherwise",
    names=("exposure", "units in service", "person years"),
    pattern=r"(person|patient|unit) (years|months|days|hours|time)|pyears|pyrs|in service",
)
TIME_AT_RISK = Meaning(
    holds="the time at risk of all units in a period",
    outcome="As `exposure`, it is divided by the period's length. If no option names it, it is asked about",
    names=("person years", "drive days", "time at risk"),
    pattern=rf".+ {_LENGTHS}|{_LENGTHS}|{_LENGTHS} (at risk|exposed|in service|of \w+)|pyears|pyrs?|py",
)

# Asked about, where their values fit.

MAYBE_FLAG = Meaning(
    holds="a second flag of events",
    outcome="Name the one to use with `event`",
    names=("censored", "failed", "dead"),
    pattern=r".*\b(cens\w*|cnsr\d*|suspen\w*|status|stat|events?|fail(ed|ures?)?|dead|died|deaths?|alive|running)\b.*",
    asked=True,
)
NOT_FAILED = Meaning(
    holds="a flag that is true where there was no event",
    outcome="Name the value that marks an event with `event_value`",
    names=("still running", "active", "event free"),
    pattern=(
        r".*(cens|suspen|alive|surviv).*|.*\b(not|no|non|without|free|still|un(failed|broken|finished)|running"
        r"|(is)?active|working|works|operat(ing|ional|ive)|function(ing|al)|in (service|use|operation|remission)|ok"
        r"|okay|good|healthy|intact|living|ongoing|open|current|continuing|retained|remain\w*|stayed|at risk"
        r"|pass(ed)?|run ?out|rc)\b.*"
    ),
    asked=True,
)
INTERVAL_CENSORED = Meaning(
    holds="a flag of rows whose event lies in an interval",
    outcome="Give the two ends of each row as `lower` and `upper`",
    names=("interval censored",),
    pattern=rf"(is )?interval ?{_CENSORED}( flag| indicator)?",
    asked=True,
)
MAYBE_COUNT = Meaning(
    holds="how many units each row stands for",
    outcome="Give it as `weight` or as `sampling_weight`",
    names=("n", "cases", "number of failures"),
    pattern=(
        r"num|number|units|multiplicity|(sampling |sample |survey |case |freq(uency)? |[pf])?(w|wt|wgt|weights?)"
        rf"|ipw|iptw|{_HOW_MANY} ?{_OUTCOMES}|{_OUTCOMES} {_TALLY}|{_TALLY} (of )?({_OUTCOMES}|{_THINGS})"
    ),
    asked=True,
)
SAMPLING_WEIGHT = Meaning(
    holds="survey weights, unless they look like body weights",
    outcome="Give it as `weight` or as `sampling_weight`",
    names=("weight", "w", "iptw"),
    pattern=r"(sampling |sample |survey |p)?(w|wt|wgt|weights?)|ipw",
    asked=True,
)
MAYBE_ENTRY = Meaning(
    holds="the time at which each unit came under observation",
    outcome="Give it as `entry`",
    names=("age at entry", "t0", "time in"),
    pattern=r".*\b(entry|enter|entered|trunc\w*)\b.*|(start|begin|from)( \w+)?|\w+ (start|in)|t ?0|time ?0",
    asked=True,
)
RIGHT_TRUNCATION = Meaning(
    holds="right truncation: a unit is on file only if it failed by that time, which feigns a rising hazard",
    outcome="No model here allows for that. Add the units that have not failed, as rows that `event` marks as censored",
    names=("right truncation", "max observable time"),
    pattern=(
        r".*\b(r?trunc\w*|righttrunc\w*)\b.*|tr|(max|maximum|latest) (observable|possible|follow ?up)( \w+)?"
        r"|(observation |reporting )?window( end)?|\w+ to cut ?off"
    ),
    asked=True,
)
ENDPOINT = Meaning(
    holds="several endpoints",
    outcome="Choose one with `where`",
    names=("paramcd", "endpoint"),
    pattern=r"param|end point|etype",
    asked=True,
)
CURVE = Meaning(
    holds="a survival curve, and points of a curve are not lifetimes",
    outcome="Give a row for each unit",
    names=("survival", "cdf", "km"),
    pattern=r".*\b(surv|survival|s|reliability|unreliability|prob|probability|cdf|km|percent|proportion|fraction)\b.*",
    asked=True,
)
MAYBE_EXPOSURE = Meaning(
    holds="the exposure of each period",
    outcome="Give it as `exposure` of `read_events`, with `count`",
    names=("population", "at risk", "offset", *EXPOSURE.names),
    pattern=rf"{EXPOSURE.pattern}|exposure \w+|py|(n |number )?at risk|n ?risk|fleet( size)?",
    asked=True,
)
MAYBE_TALLY = Meaning(
    holds="how many events each row of a log stands for",
    outcome="Give it as `count`",
    names=("failures", "accidents", "returns", *COUNT.names, *MAYBE_COUNT.names),
    pattern=rf"((new|total|daily) )?({_OUTCOMES}|cases)|{COUNT.pattern}|{MAYBE_COUNT.pattern}",
    asked=True,
)

MEANINGS = tuple(value for value in list(globals().values()) if isinstance(value, Meaning))
