"""Each command with its topics, the options that most people need, and examples."""

from ...replication._papers import PAPERS
from . import _models as models, _values as values
from ._input import FILE, INPUT
from ._questions import JSON, QUESTIONS
from ._records import Command, Topic, option, switch
from ._values import form

ANALYSE = Command(
    name="analyse",
    aliases=("analyze",),
    summary="weigh all models that suit a file",
    usage="FILE [options]",
    positional=FILE,
    topics=(*INPUT, models.WRAPPERS, models.METHOD_OF_ANALYSE, *QUESTIONS),
    most_needed=(
        "--time",
        "--event",
        "--start",
        "--stop",
        "--cut-off",
        "--warranty",
        "--covariates",
        "--contrast",
        "--burn-in",
        "--forecast",
        "--report",
        "--json",
    ),
    examples=(
        "leukemia --report leukemia.html",
        "chart.xlsx --warranty '2 years' --forecast warranty --unit-cost 180",
        "gastric --contrast --rmst 365",
        "mine_explosions --gaps gap",
        "relapses.csv --cause outcome",
    ),
)

FIT = Command(
    name="fit",
    summary="fit one model to a file",
    usage="FILE [options]",
    positional=FILE,
    topics=(*INPUT, models.MODEL, models.ISOTONIC, models.WRAPPERS, models.PRIORS, models.METHOD_OF_FIT, *QUESTIONS),
    most_needed=(
        "--time",
        "--event",
        "--covariates",
        "--model",
        "--changes",
        "--order",
        "--at",
        "--burn-in",
        "--forecast",
        "--report",
        "--save",
        "--json",
    ),
    examples=(
        "leukemia",
        "leukemia --forecast 365 --target 55",
        "insulation --model weibull --order decreasing",
        "two_treatments --model two-arm --group treatment --tau 15 --tau 25",
        "gastric --model effect --segment-effects arm --contrast --rmst 365",
        "mine_explosions --model events --gaps gap --changes auto",
        "leukemia --model bathtub --at 100,500,1000",
        "leukemia --model shape --burn-in --mission 365 --costs 0.01,5,100",
        "leukemia --model isotonic --flat-from 800 --burn-in 0.05",
        "returns.csv --cluster lot --covariates supplier",
        "oven.csv --formula 'arrhenius(celsius, use=55)' --burn-in",
    ),
)


def _output(page: str) -> Topic:
    options = (
        JSON,
        option("--report", f"write {page}", metavar="FILE.html"),
        option("--export", "write the table", metavar="FILE.csv"),
    )
    return Topic("output", "where the results go", options)


_SEARCH = Topic(
    "scan",
    "what to look for",
    (
        option("--by", "the labels of the groups", required=True, metavar="COLUMN"),
        option("--fdr", "of the flags that may be false (default: 0.1)", type=float, default=0.1, metavar="SHARE"),
        option("--model", "lifetimes, or events; --gaps and --count imply events", choices=("step", "events")),
        option("--order", "the changes to look for (default: any)", choices=("any", "increasing", "decreasing")),
        option("--tau", "the range in which a change may lie", **form("LO:HI", values.span)),
        models.DISPERSION,
    ),
)

SCAN = Command(
    name="scan",
    summary="find which of many groups changed",
    usage="FILE --by COLUMN [options]",
    positional=FILE,
    topics=(_SEARCH, *INPUT, _output("a page with a plot of each flagged group")),
    most_needed=(
        "--by",
        "--time",
        "--count",
        "--exposure",
        "--event",
        "--season",
        "--fdr",
        "--order",
        "--tau",
        "--report",
        "--export",
        "--json",
    ),
    examples=("returns.csv --by part --time month --count returns --report parts.html",),
)

_WATCH = Topic(
    "monitor",
    "what to watch for",
    (
        option("--state", "the file that keeps what earlier runs saw; it is made if it is not there", metavar="STATE"),
        option("--by", "watch each of these groups, under one rate of false alarms", metavar="COLUMN"),
        option("--horizon", "so many periods (default: 120)", type=float, metavar="N"),
        option("--false-alarm", "have at most this chance of a false alarm (default: 0.05)", type=float, metavar="P"),
        option("--mean-time", "or: the mean number of periods until a false alarm", type=float, metavar="N"),
        option("--direction", "of the change (default: rise)", choices=("rise", "fall", "both")),
        option("--against", "FILE holds lifetimes; set their failures against this saved fit", metavar="FILE.nc"),
        option("--period", "how often to look, for a log or for lifetimes", metavar="week|month|LENGTH"),
        switch("--restart", "clear the alarms that STATE holds; those groups begin anew"),
    ),
)

MONITOR = Command(
    name="monitor",
    summary="watch a growing file; exit with 3 on an alarm",
    usage="FILE --state STATE [options]",
    positional=FILE,
    topics=(_WATCH, *INPUT, _output("a page with a chart of each alarm")),
    most_needed=(
        "--state",
        "--by",
        "--time",
        "--count",
        "--exposure",
        "--period",
        "--horizon",
        "--false-alarm",
        "--direction",
        "--restart",
        "--report",
        "--json",
    ),
    examples=("returns.csv --state returns.state --by part --time month --count returns",),
)

_COMPARISON = Topic(
    "compare",
    "the comparison",
    (option("--criteria", "of evidence, loo, waic and aic (default: all that apply)", metavar="A,B"), JSON),
)

COMPARE = Command(
    name="compare",
    summary="set saved fits of the same data side by side",
    usage="FILE.nc [FILE.nc ...] [options]",
    positional=option("files", "as --save wrote them", nargs="+", metavar="FILE.nc"),
    topics=(_COMPARISON,),
    most_needed=("--criteria", "--json"),
    examples=("one.nc two.nc",),
)

_REPLICATION = Topic(
    "replicate",
    "the replication",
    (
        option("--out", "the folder for index.html, the CSV tables and the figures", required=True, metavar="DIR"),
        switch("--quick", "fewer replicates, draws and sizes"),
        option("--replicates", "samples for each setting of a simulation table (default: 1000)", type=int, metavar="N"),
        option("--devices", "accelerators, or cores of a CPU, to share the work (default: all)", type=int, metavar="N"),
    ),
)

REPLICATE = Command(
    name="replicate",
    summary="redo the five papers' tables and figures",
    usage="[PAPER ...] --out DIR [options]",
    positional=option("papers", f"any of {', '.join(PAPERS)} (default: all)", nargs="*", metavar="PAPER"),
    topics=(_REPLICATION,),
    most_needed=("--out", "--quick", "--replicates", "--devices"),
    examples=("--quick --out papers", "joshi --replicates 10000 --out big"),
)

COMMANDS = {command.name: command for command in (ANALYSE, FIT, SCAN, MONITOR, COMPARE, REPLICATE)}
