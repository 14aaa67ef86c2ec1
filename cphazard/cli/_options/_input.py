"""The options of the readers."""

from argparse import BooleanOptionalAction

from . import _values as values
from ._records import Topic, column, option, switch
from ._values import form, word_or

FILE = option(
    "file", "text, xlsx, Parquet, SAS, Stata or SPSS; - for standard input; or a bundled data set", metavar="FILE"
)

COLUMNS = Topic(
    "columns",
    "what the columns mean",
    (
        column("--time", "times, or event epochs; time and duration are found unasked"),
        column("--event", "event flags; event and status are found unasked"),
        option("--event-value", "the value that marks an event", metavar="V"),
        switch("--all-events", "no row is censored", default=None),
        column("--start", "start dates; or numbers, at risk on (start, stop]"),
        column("--stop", "end dates or numbers; an empty cell is a unit that still runs"),
        column("--entry", "times of late entry"),
        column("--weight", "how many units each row stands for; count and quantity are found unasked"),
        column("--sampling-weight", "survey weights, which are scaled to their effective size"),
        column("--id", "the unit that each row belongs to, in start-stop rows or a fleet's event log"),
        option("--unit", "unit of time; dates (default: days) and columns that state another are converted to it"),
        option("--ignore", "columns that do not mean what they seem to", metavar="A,B"),
    ),
)

FILE_AND_ROWS = Topic(
    "file",
    "which rows to read, and how",
    (
        option(
            "--where", "such as 'PARAMCD == OS and age >= 60'; no code is run", action="append", metavar="CONDITION"
        ),
        option("--cut-off", "units with no end date, or a later one, are censored then", metavar="DATE"),
        switch("--drop-incomplete", "leave out rows with empty cells, and say so", default=None),
        option("--sheet", "name or number of the sheet"),
        option("--encoding", "such as cp1250"),
        option("--delimiter", "one character, tab, space or none"),
        option("--decimal", "the decimal mark: . or ,", choices=(".", ","), metavar="MARK"),
        option("--date-order", "of day and month, where the dates leave it open", choices=("dmy", "mdy")),
    ),
)

RECORDED = Topic(
    "recorded",
    "times that are rounded, or known from inspections or scans",
    (
        column("--lower", "the unit failed after this; lower and left are found unasked"),
        column("--upper", "and by this; empty if it has not failed"),
        column("--kind", "left, right, interval or exact, for each row"),
        option(
            "--resolution",
            "default: auto, which treats ties as intervals where they could matter",
            **form("auto|exact|LENGTH", word_or(float, "auto", "exact")),
        ),
        option("--rounded", "default: the one that fits best", choices=("up", "down", "nearest")),
        option(
            "--schedule",
            "the time between scans, or their times (default: found from heaps of events)",
            **form("T|T1,T2|none", word_or(values.numbers, "auto", "none")),
        ),
        option("--scan-window", "an event so near to a scan was seen at it", type=float, metavar="T"),
    ),
)

EVENTS = Topic(
    "events",
    "event logs, and counts per period",
    (
        column("--gaps", "gaps between events, in place of epochs"),
        column("--count", "events in the period that --time starts"),
        column("--exposure", "units in service during the period, or their time at risk"),
        option(
            "--exposure-kind", "default: time for names such as person_years, else units", choices=("units", "time")
        ),
        option("--cumulative", "whether the counts are running totals", action=BooleanOptionalAction),
        option("--origin", "start of observation (default: the first date, or 0)", metavar="DATE"),
        option("--end", "end of observation (default: the last event)", metavar="T"),
        option("--clock", "with --id: the time axis (dates: calendar)", choices=("calendar", "age")),
        option(
            "--season",
            "a season to learn, by the calendar or over N periods; or its factors",
            **form("weekday|month|N|F1,F2|Sat=F", values.season),
        ),
    ),
)

RETURNS = Topic(
    "returns",
    "returns from the field",
    (
        option("--nevada", "whether FILE is a Nevada chart (default: as it looks)", action=BooleanOptionalAction),
        option("--returns", "the returns, where FILE lists the sales", metavar="FILE|SHEET"),
        option(
            "--warranty", "the age after which failures are not reported, as 365 or '2 years'", metavar="LENGTH|none"
        ),
        column("--cohort", "build dates or serial numbers (default: the start dates)"),
        column("--reported", "the dates on which failures came on file; found unasked by that name"),
        option("--lag", "of the time from a failure to its report", **form("MEAN[,SD]", values.names)),
        option(
            "--dead-on-arrival", "set apart these units, or failures at age 0", nargs="?", const=True, metavar="COLUMN"
        ),
        option("--no-dead-on-arrival", "set none apart", action="store_false", dest="dead_on_arrival", default=None),
        option(
            "--dated-by",
            "how well dates are known (default: as they look)",
            choices=("day", "week", "month", "quarter"),
        ),
        option("--first-period", "of the month of sale spent in service (default: 0.5)", type=float, metavar="SHARE"),
        column("--running", "which censored units are still followed, for a forecast"),
    ),
)

UNITS = Topic(
    "units",
    "how units differ: covariates, arms, strata, clusters, causes and stress",
    (
        option("--covariates", "covariates, such as the arm; text columns become categories", metavar="A,B"),
        option("--formula", "covariates as a formula, such as 'np.log(load) + supplier'"),
        option(
            "--reference",
            "the level that the others are compared with, such as the control arm",
            **form("A=LEVEL,B=LEVEL", values.assignments),
        ),
        column("--group", "the two arms"),
        column("--strata", "labels; each has a baseline hazard of its own"),
        column("--cluster", "lots, sites or units; the rows of one share a frailty"),
        column("--cause", "each row's outcome, where there are several ways to fail"),
        option(
            "--censored", "the outcomes that are censoring (default: 0, censored, running and the like)", metavar="V,W"
        ),
        column("--acceleration", "known factors, by which the times are multiplied"),
        option(
            "--life-table", "the population's death rates: age, rate or qx, and perhaps sex and year", metavar="FILE"
        ),
        column("--age", "for --life-table: the age in years at time 0"),
        column("--sex", "for a life table that goes by sex"),
        column("--year", "for one that goes by year: the year or the date at time 0"),
    ),
)

INPUT = (COLUMNS, FILE_AND_ROWS, RECORDED, EVENTS, RETURNS, UNITS)
