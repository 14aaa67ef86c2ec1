"""The options that put questions to a fit, and say where the answers go."""

from argparse import BooleanOptionalAction

from . import _values as values
from ._records import Topic, option, switch
from ._values import form, word_or

_TIMES = form("T1,T2", values.numbers)

JSON = switch("--json", "print strict JSON")

CURVES = Topic(
    "curves",
    "the hazard, survival and mean life",
    (
        option("--at", "times for the hazard and survival", **_TIMES),
        option(
            "--predict",
            "a new covariate row for curves and answers",
            action="append",
            **form("A=V,B=W", values.assignments),
        ),
        option(
            "--path",
            "covariates from time T on; once for each change",
            action="append",
            **form("T:A=V,B=W", values.path_step),
        ),
        option(
            "--curves",
            "population, new, a cluster's label, uncured or excess (default: all units of a typical cluster)",
            metavar="WHOSE",
        ),
        option("--quantiles", "times by which these shares have failed", **form("P1,P2", values.numbers)),
        option("--rmst", "restricted mean survival up to these times", **_TIMES),
        option("--residual-life", "restricted mean residual life", **form("AGE,HORIZON", values.pair)),
        option("--mean-survival", "up to these times, or over a whole lifetime", nargs="?", const=True, **_TIMES),
        option("--discount", "of mean survival for each year, such as 0.035", type=float, default=0.0, metavar="SHARE"),
    ),
)

CONTRASTS = Topic(
    "contrasts",
    "one arm against the other",
    (
        option(
            "--contrast",
            "differences and ratios of --rmst, --at and --quantiles; alone, between the arms",
            nargs="?",
            const=True,
            **form("NAME|'A=V vs A=W'", values.contrast),
        ),
        option(
            "--waning", "also contrast with an effect that wanes between these times", **form("START,END", values.pair)
        ),
        option(
            "--others", "covariates that a contrast leaves out", choices=("average", "reference"), default="average"
        ),
    ),
)

RELIABILITY = Topic(
    "reliability",
    "burn-in, and the engineer's figures",
    (
        option(
            "--burn-in",
            "whether and how long to burn in; E is the share of the gain that may be given up (default: 0.05)",
            type=float,
            nargs="?",
            const=0.05,
            metavar="E",
        ),
        option("--mission", "mission time for --burn-in (default: a tenth of follow-up)", type=float, metavar="T"),
        option(
            "--costs",
            "of a unit of time on test, a unit lost, a field failure",
            **form("TIME,LOST,FIELD", values.numbers),
        ),
        option(
            "--stress",
            "the conditions of the burn-in (default: the harshest in the data)",
            **form("A=V|FACTOR", values.stress),
        ),
        option(
            "--figures", "of FIT, AFR, MTBF, ppm, B10 and characteristic-life", nargs="?", const=True, metavar="A,B"
        ),
        option(
            "--figures-at", "the age up to which they hold (default: warranty, or follow-up)", type=float, metavar="T"
        ),
    ),
)

FORECASTS = Topic(
    "forecasts",
    "events still to come",
    (
        option(
            "--forecast",
            "further events within these horizons; warranty is until the last one ends",
            **form("T1,DATE", values.names),
        ),
        option("--by-month", "the forecast for each month (default: with --warranty)", action=BooleanOptionalAction),
        option("--unit-cost", "the cost of one event in the forecast", type=float, metavar="C"),
        switch("--reports", "count a failure in the forecast when its report comes in"),
        option("--target", "when N events in all are reached", **form("N1,N2", values.whole_numbers)),
        option(
            "--entries",
            "N planned units, at once or evenly; T may be a date",
            action="append",
            **form("T=N|T1..T2=N", values.batch_of_entries),
        ),
        option(
            "--dropout",
            "the rate at which units will leave without an event",
            **form("RATE|observed", word_or(float, "observed")),
        ),
        option("--in-service", "for events: the coming exposure (default: the last)", type=float, metavar="N"),
        option("--today", "the date on which the data end, if they do not say", metavar="DATE"),
    ),
)

OUTPUT = Topic(
    "output",
    "intervals, and where the results go",
    (
        option("--level", "of all intervals (default: 0.95; 0.9 for one-sided limits)", type=float, metavar="P"),
        switch("--one-sided", "each limit by itself has that level"),
        switch("--details", "also print the table of parameters and the priors"),
        JSON,
        option("--report", "write a self-contained page", metavar="FILE.html"),
        option("--export", "write the tables", metavar="FILE.csv"),
        option("--save", "save the fit for cphazard compare, or cphazard.load", metavar="FILE.nc"),
    ),
)

QUESTIONS = (CURVES, CONTRASTS, RELIABILITY, FORECASTS, OUTPUT)
