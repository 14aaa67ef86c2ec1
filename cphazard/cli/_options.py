"""The command's options. Nothing here imports JAX."""

import argparse
import re
import shlex
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__
from .._catalogue import MODELS
from ..data._errors import InputError
from ..replication._papers import PAPERS
from ._streams import write_output

CLASSES = {entry.name: name for name, entry in MODELS.items() if entry.on_command}
FAMILIES = ("gompertz", "log-normal", "log-logistic", "generalised-gamma")  # of ParametricHazard
# What the command says for the Python that is not simply an argument with a flag of the same name.
_SPELLINGS = {
    **{name: f"--model {model}" for model, name in CLASSES.items()},
    "analyse": "cphazard analyse",
    "criteria=['loo', 'waic']": "--criteria loo,waic",
    "criteria=['loo']": "--criteria loo",
    "read_events": "--model events",
    "event=False": "--all-events",
    "cumulative=True": "--cumulative",
    "cumulative=False": "--no-cumulative",
    "tau=(low, high)": "--tau LO:HI",
    "dead_on_arrival=False": "--no-dead-on-arrival",
    "t": "--at",
    "by": "--cure-by",
    "sd_prior": "--frailty-prior",
    "incidence": "the cumulative incidence (--at)",
    "population": "--curves population",
    "new_cluster": "--curves new",
    "p": "--quantiles",
}
# An argument in backticks; or the user's own text in quotes, which is passed over.
_NAMED = re.compile(r"""`(\w+)(?:=([^`]+))?`|(?<!\w)'[^']*'|"[^"]*\"""")
_EXAMPLES = """examples (bundled: leukemia, insulation, two_treatments, mine_explosions, circuits and gastric):
  cphazard analyse leukemia --report leukemia.html
  cphazard analyse mine_explosions --gaps gap
  cphazard compare one.nc two.nc
  cphazard scan returns.csv --by part --time month --count returns --report parts.html
  cphazard monitor returns.csv --state returns.state --by part --time month --count returns
  cphazard replicate --quick --out papers
  cphazard fit leukemia
  cphazard fit insulation --model weibull --order decreasing
  cphazard fit two_treatments --model two-arm --group treatment --tau 15 --tau 25
  cphazard fit gastric --model effect --segment-effects arm --contrast --rmst 365
  cphazard fit leukemia --forecast 365 --target 55
  cphazard fit mine_explosions --model events --gaps gap --changes auto
  cphazard fit leukemia --model bathtub --at 100,500,1000
  cphazard fit leukemia --model shape --burn-in --mission 365 --costs 0.01,5,100
  cphazard fit leukemia --model isotonic --flat-from 800 --burn-in 0.05
  cphazard analyse relapses.csv --cause outcome
  cphazard fit returns.csv --cluster lot --covariates supplier
  cphazard fit oven.csv --formula 'arrhenius(celsius, use=55)' --burn-in --stress celsius=125
  cphazard fit trial.csv --model log-normal --cure --life-table england.csv --mean-survival --discount 0.035
  cphazard analyse chart.xlsx --warranty '2 years' --forecast warranty --unit-cost 180 --figures
  cphazard fit inspections.csv --lower last_ok --upper found_failed
  cphazard fit monthly.csv --model events --time month --count returns --exposure in_service
  cphazard fit returns.xlsx --time hours --covariates supplier,load --report returns.html
"""


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        """argparse prints the help and the version through this, and would hide a failure."""
        write_output(message)

    def error(self, message: str) -> NoReturn:
        raise InputError(
            f"{message}. See {' '.join(self.prog.split()[:2]) if ' ' in self.prog else 'cphazard fit'} --help."
        )


def _reader(form: str, read: Callable[[str], Any]) -> dict[str, Any]:
    """argparse's keywords for a value of this ``form``, which ``read`` converts."""

    def convert(text: str) -> Any:
        try:
            return read(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {form}") from None

    return {"type": convert, "metavar": form}


def _pair(text: str, separator: str = ",") -> tuple[float, float]:
    first, second = map(float, text.split(separator))
    return first, second


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _process_prior(text: str) -> Any:
    if text == "paper":
        return text
    c, b = ([float(value) for value in part.split(":")] if ":" in part else float(part) for part in text.split(","))
    return c, b


def _assignments(text: str) -> dict[str, str]:
    return {name.strip(): value for name, value in (part.split("=", 1) for part in text.split(","))}


def _step(text: str) -> tuple[float, dict[str, str]]:
    start, values = text.split(":", 1)
    return float(start), _assignments(values)


def _contrast(text: str) -> Any:
    if "=" not in text:
        return text
    first, second = map(_assignments, re.split(r"\s+(?:vs|against)\s+", text))
    return first, second


def _batch(text: str) -> tuple[Any, int]:
    when, count = text.split("=")
    return when.split("..") if ".." in when else when, int(count)


def _season(text: str) -> Any:
    if "=" in text:
        return {name: float(factor) for name, factor in _assignments(text).items()}
    return _numbers(text) if "," in text else int(text) if text.isdigit() else text


def _dispersion(text: str) -> Any:
    return text if text == "auto" else _numbers(text)


def _parser() -> _Parser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        "cphazard", description="When a hazard rate changes, by how much, and how sure you can be.", **style
    )
    parser.add_argument("--version", action="version", version=f"cphazard {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    analyse = commands.add_parser(
        "analyse",
        aliases=["analyze"],
        usage="cphazard analyse FILE [options]",
        help="weigh all models that suit a file",
        **style,
    )
    fit = commands.add_parser("fit", usage="cphazard fit FILE [options]", help="fit one model to a file", **style)
    for command in (analyse, fit):
        _add_input(command)
    analyse.add_argument("--model", choices=("events",), help="the file is an event log; --gaps and --count imply it")
    _add_model(fit)
    for command in (analyse, fit):
        _add_wrappers(command, command is fit)
        _add_run(command, command is fit)
        _add_output(command)
    compare = commands.add_parser("compare", help="set saved fits of the same data side by side", allow_abbrev=False)
    compare.add_argument("files", nargs="+", metavar="FILE.nc", help="as --save wrote them")
    compare.add_argument("--criteria", metavar="A,B", help="of evidence, loo, waic and aic (default: all that apply)")
    compare.add_argument("--json", action="store_true", help="print strict JSON")
    _add_scan(commands, style)
    _add_monitor(commands, style)
    _add_replicate(commands)
    return parser


def _add_scan(commands: Any, style: dict[str, Any]) -> None:
    usage = "cphazard scan FILE --by COLUMN [options]"
    command = commands.add_parser("scan", usage=usage, help="find which of many groups changed", **style)
    add = command.add_argument_group("the scan").add_argument
    add("--by", required=True, metavar="COLUMN", help="the labels of the groups")
    add("--fdr", type=float, default=0.1, metavar="SHARE", help="of the flags that may be false (default: 0.1)")
    add("--model", choices=("step", "events"), help="lifetimes, or events; --gaps and --count imply events")
    add("--order", choices=("any", "increasing", "decreasing"), help="the changes to look for (default: any)")
    add("--tau", **_reader("LO:HI", lambda text: _pair(text, ":")), help="the range in which a change may lie")
    add("--dispersion", **_reader("auto|CV", _dispersion), help="of the rate between periods (default: auto)")
    _add_tables(command, "a page with a plot of each flagged group")
    _add_input(command)


def _add_monitor(commands: Any, style: dict[str, Any]) -> None:
    usage = "cphazard monitor FILE --state STATE [options]"
    command = commands.add_parser("monitor", usage=usage, help="watch a growing file; exit with 3 on an alarm", **style)
    add = command.add_argument_group("the watch").add_argument
    add("--state", metavar="STATE", help="the file that keeps what earlier runs saw; it is made if it is not there")
    add("--by", metavar="COLUMN", help="watch each of these groups, under one rate of false alarms")
    add("--horizon", type=float, metavar="N", help="so many periods (default: 120)")
    add("--false-alarm", type=float, metavar="P", help="have at most this chance of a false alarm (default: 0.05)")
    add("--mean-time", type=float, metavar="N", help="or: the mean number of periods until a false alarm")
    add("--direction", choices=("rise", "fall", "both"), help="default: rise")
    add("--against", metavar="FILE.nc", help="FILE holds lifetimes; set their failures against this saved fit")
    add("--period", metavar="week|month|LENGTH", help="how often to look, for a log or for lifetimes")
    add("--restart", action="store_true", help="clear the alarms that STATE holds; those groups begin anew")
    _add_tables(command, "a page with a chart of each alarm")
    _add_input(command)


def _add_tables(command: argparse.ArgumentParser, page: str) -> None:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print strict JSON")
    add("--report", metavar="FILE.html", help=f"write {page}")
    add("--export", metavar="FILE.csv", help="write the table")


def _add_replicate(commands: Any) -> None:
    command = commands.add_parser("replicate", help="redo the five papers' tables and figures", allow_abbrev=False)
    add = command.add_argument
    add("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)} (default: all)")
    add("--out", required=True, metavar="DIR", help="the folder for index.html, the CSV tables and the figures")
    add("--quick", action="store_true", help="fewer replicates, draws and sizes")
    add("--replicates", type=int, metavar="N", help="samples for each setting of a simulation table (default: 1000)")
    add("--devices", type=int, metavar="N", help="accelerators, or cores of a CPU, to share the work (default: all)")


def _add_input(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "file", metavar="FILE", help="text, xlsx, Parquet, SAS, Stata or SPSS; - for standard input; or a bundled name"
    )
    add = fit.add_argument_group("columns").add_argument
    for name, meaning in (
        ("time", "times, or event epochs; time and duration are found unasked"),
        ("event", "event flags; event and status are found unasked"),
        ("entry", "times of late entry"),
        ("weight", "how many units each row stands for; count and quantity are found unasked"),
        ("sampling-weight", "survey weights, which are scaled to their effective size"),
        ("id", "the unit that each row belongs to, in start-stop rows or a fleet's event log"),
        ("running", "which censored units are still followed, for --forecast"),
        ("group", "the two arms"),
        ("cause", "each row's outcome, where there are several ways to fail"),
        ("strata", "labels; each has a baseline hazard of its own"),
        ("cluster", "lots, sites or units; the rows of one share a frailty"),
        ("acceleration", "known factors, by which the times are multiplied"),
        ("age", "for --life-table: the age in years at time 0"),
        ("sex", "for a life table that goes by sex"),
        ("year", "for one that goes by year: the year or the date at time 0"),
        ("cohort", "build dates or serial numbers (default: the start dates)"),
        ("reported", "the dates on which failures came on file; found unasked by that name"),
        ("gaps", "events model: gaps between events, in place of epochs"),
        ("start", "start dates; or numbers, at risk on (start, stop]"),
        ("stop", "end dates or numbers"),
        ("lower", "the unit failed after this; lower and left are found unasked"),
        ("upper", "and by this; empty if it has not failed"),
        ("kind", "left, right, interval or exact, for each row"),
        ("count", "events model: events in the period that --time starts"),
        ("exposure", "events model: units in service during the period, or their time at risk"),
    ):
        add(f"--{name}", metavar="COLUMN", help=meaning)
    add("--covariates", metavar="A,B", help="covariates; text columns become categories")
    add("--formula", help="covariates as a formula, such as 'np.log(load) + supplier'")
    add("--reference", **_reader("A=LEVEL,B=LEVEL", _assignments), help="the level that the others are compared with")
    add("--exposure-kind", choices=("units", "time"), help="default: time for names such as person_years, else units")
    add("--cumulative", action=argparse.BooleanOptionalAction, help="whether the counts are running totals")
    add("--event-value", metavar="V", help="the value that marks an event")
    add(
        "--censored", metavar="V,W", help="the outcomes that are censoring (default: 0, censored, running and the like)"
    )
    add("--life-table", metavar="FILE", help="the population's death rates: age, rate or qx, and perhaps sex and year")
    add("--all-events", action="store_true", default=None, help="no row is censored")
    add("--end", metavar="T", help="events model: end of observation (default: the last event)")
    add("--origin", metavar="DATE", help="events model: start of observation (default: the first date, or 0)")
    add("--clock", choices=("calendar", "age"), help="events model with --id: the time axis (dates: calendar)")
    season = _reader("weekday|month|N|F1,F2|Sat=F", _season)
    add("--season", **season, help="counts: a season to learn, by the calendar or over N periods; or its factors")
    add("--unit", help="unit of time; dates (default: days) and columns that state another are converted to it")
    add("--ignore", metavar="A,B", help="columns that do not mean what they seem to")

    add = fit.add_argument_group("rows").add_argument
    add("--where", action="append", metavar="CONDITION", help="such as 'PARAMCD == OS and age >= 60'; no code is run")
    add("--cut-off", metavar="DATE", help="units with no end date, or a later one, are censored then")
    add("--drop-incomplete", action="store_true", default=None, help="leave out rows with empty cells, and say so")

    add = fit.add_argument_group("how the times were recorded").add_argument
    length = _reader("auto|exact|LENGTH", lambda text: text if text in ("auto", "exact") else float(text))
    add("--resolution", **length, help="default: auto, which treats ties as intervals where they could matter")
    add("--rounded", choices=("up", "down", "nearest"), help="default: the one that fits best")
    schedule = _reader("T|T1,T2|none", lambda text: text if text in ("auto", "none") else _numbers(text))
    add("--schedule", **schedule, help="the time between scans, or their times (default: found from heaps of events)")
    add("--scan-window", type=float, metavar="T", help="an event so near to a scan was seen at it")

    add(
        "--dated-by",
        choices=("day", "week", "month", "quarter"),
        help="how well dates are known (default: as they look)",
    )
    add("--first-period", type=float, metavar="SHARE", help="of the month of sale spent in service (default: 0.5)")

    add = fit.add_argument_group("returns from the field").add_argument
    add("--nevada", action=argparse.BooleanOptionalAction, help="whether FILE is a Nevada chart (default: as it looks)")
    add("--returns", metavar="FILE|SHEET", help="the returns, where FILE lists the sales")
    add("--warranty", metavar="LENGTH|none", help="the age after which failures are not reported, as 365 or '2 years'")
    add("--lag", **_reader("MEAN[,SD]", lambda text: text.split(",")), help="of the time from a failure to its report")
    add(
        "--dead-on-arrival", nargs="?", const=True, metavar="COLUMN", help="set apart these units, or failures at age 0"
    )
    add("--no-dead-on-arrival", action="store_false", dest="dead_on_arrival", default=None, help="set none apart")

    add = fit.add_argument_group("the file, where it can be read two ways").add_argument
    add("--sheet", help="name or number of the sheet")
    add("--encoding", help="such as cp1250")
    add("--delimiter", help="one character, tab, space or none")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy"))


def _tau_entry(text: str) -> Any:
    if text == "between":
        return text
    return _pair(text, ":") if ":" in text else float(text)


def _add_model(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("model").add_argument
    add("--model", choices=(*CLASSES, *FAMILIES), default="step", help="default: step")
    add("--changes", **_reader("K|auto", lambda text: text if text == "auto" else int(text)), help="default: 1")
    add("--max-changes", type=int, metavar="K", help="the most that auto considers (default: 10)")
    order = _reader("any|decreasing|increasing", lambda text: text.split(",") if "," in text else text)
    add("--order", **order, help="default: any; or one for each change, as decreasing,increasing")
    add("--min-events", type=int, metavar="N", help="the least number of events in each segment")
    tau = _reader("VALUE|LO:HI|between", _tau_entry)
    add("--tau", action="append", **tau, help="known or uniform; once, or once for each change point or arm")
    add("--tau-on", choices=("continuous", "observed", "observations"), help="default: continuous")
    add("--boundary", choices=("before", "after"), help="the segment of an event exactly at tau (default: before)")
    add(
        "--rate-prior",
        action="append",
        **_reader("A,B", _pair),
        help="gamma shape and rate, once or per segment; 0,0 is 1/rate",
    )
    add("--dispersion", **_reader("auto|CV", _dispersion), help="counts: how much their rate varies between periods")
    add("--ratio-prior", **_reader("A,B", _pair), help="gamma prior of the late over the early rate")
    add("--shape-prior", **_reader("A,B", _pair), help="gamma prior of the Weibull shape")
    add(
        "--effect-prior",
        **_reader("MEAN,SD|flat", lambda text: text if text == "flat" else _pair(text)),
        help="two-arm effect",
    )
    add("--coef-prior", **_reader("MEAN,SD", _pair), help="normal prior of each coefficient")
    add(
        "--segment-effects",
        **_reader("A,B|all", lambda text: text == "all" or text.split(",")),
        help="effects that differ by segment; for the effect model, those that change",
    )
    add(
        "--effect",
        choices=("free", "delayed", "waning", "smooth", "none"),
        help="effect model: how the effect changes (default: free)",
    )
    add("--effect-sd", type=float, metavar="SD", help="effect model: of its prior, for one sd of the covariate")
    knots = _reader("N|T1,T2", lambda text: int(text) if text.isdigit() else _numbers(text))
    add("--knots", **knots, help="effect model: of the baseline (default: 31)")
    add("--level-prior", **_reader("MEAN,SD", _pair), help="effect model: normal prior of the mean log baseline")
    add(
        "--process-prior",
        **_reader("C,B|paper", _process_prior),
        help="bathtub gamma process; with breaks C1:C2,B1:B2",
    )
    add("--process-breaks", **_reader("T1,T2", _numbers), help="times at which the process's C and B change")
    add("--process-index", type=float, metavar="SIGMA", help="of a generalised gamma process (default: 0)")
    shapes = ("auto", "constant", "decreasing", "increasing", "bathtub")
    add("--shape", choices=shapes, help="shape model (default: auto, which weighs all four)")
    add("--floor-prior", **_reader("A,B", _pair), help="shape model: gamma prior of the floor")
    add("--epsilon", type=float, metavar="E", help="isotonic: tolerance (default: 0.05)")
    add("--flat-from", type=float, metavar="T", help="isotonic: the hazard is constant from here; inf for never")
    add("--flat-quantile", type=float, metavar="P", help="isotonic: the same as a quantile (default: 0.5)")
    add("--rule", choices=("end", "median", "start"), help="isotonic: the point of the step to report (default: end)")
    add("--interval", choices=("auto", "likelihood", "chernoff"), help="isotonic: kind of interval (default: auto)")


def _add_wrappers(fit: argparse.ArgumentParser, one_model: bool) -> None:
    add = fit.add_argument_group("laid over any model").add_argument
    names = _reader("A,B", lambda text: text.split(","))
    add("--accelerated", nargs="?", const=True, **names, help="these covariates, or all, speed the clock")
    add("--cure", action="store_true", help="a share never has the event")
    add("--cure-by", **names, help="covariates on which that share depends")
    add("--shared-tau", action="store_true", help="all strata change at the same times")
    if one_model:
        add("--cured-prior", **_reader("A,B", _pair), help="beta prior of the cured share (default: 1,1)")
        add("--frailty-prior", **_reader("A,B", _pair), help="gamma prior of the frailties' sd (default: 1,2)")


def _add_run(fit: argparse.ArgumentParser, one_model: bool) -> None:
    add = fit.add_argument_group("method").add_argument
    if one_model:
        methods = "auto", "exact", "gibbs", "hmc-gibbs", "sis", "importance", "mle"
        add("--method", choices=methods, default="auto", help="default: auto")
    else:
        add("--thorough", action="store_true", help="fit every candidate as fit would, and screen none out; slow")
        add("--effect-of", metavar="NAME|none", help="the covariate whose effect may change (default: the arm)")
        add("--sensitivity", action="store_true", help="say whether the finding holds under other priors")
    for name, default, meaning in (
        ("chains", 4, "chains"),
        ("draws", 1000, "draws for each chain"),
        ("warmup", 500, "sweeps discarded"),
        ("thin", 1, "sweeps for each draw"),
        ("bootstrap", 199, "bootstrap samples of mle"),
        ("seed", 0, "random seed"),
    ):
        if one_model or name != "bootstrap":
            add(f"--{name}", type=int, default=default, metavar="N", help=f"{meaning} (default: {default})")


def _add_output(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("output").add_argument
    add("--at", **_reader("T1,T2", _numbers), help="times for the hazard and survival")
    add(
        "--predict",
        action="append",
        **_reader("A=V,B=W", _assignments),
        help="a new covariate row for curves and answers",
    )
    add(
        "--burn-in",
        type=float,
        nargs="?",
        const=0.05,
        metavar="E",
        help="whether and how long to burn in; E is the share of the gain that may be given up (default: 0.05)",
    )
    add("--mission", type=float, metavar="T", help="mission time for --burn-in (default: a tenth of follow-up)")
    add(
        "--costs",
        **_reader("TIME,LOST,FIELD", _numbers),
        help="of a unit of time on test, a unit lost, a field failure",
    )
    stress = _reader("A=V|FACTOR", lambda text: _assignments(text) if "=" in text else float(text))
    add("--stress", **stress, help="the conditions of the burn-in (default: the harshest in the data)")
    add(
        "--curves",
        metavar="WHOSE",
        help="population, new, a cluster's label, uncured or excess (default: all units of a typical cluster)",
    )
    horizons = _reader("T1,T2", _numbers)
    add("--mean-survival", nargs="?", const=True, **horizons, help="up to these times, or over a whole lifetime")
    add("--discount", type=float, default=0.0, metavar="SHARE", help="of mean survival for each year, such as 0.035")
    add("--rmst", **_reader("T1,T2", _numbers), help="restricted mean survival up to these times")
    add("--residual-life", **_reader("AGE,HORIZON", _pair), help="restricted mean residual life")
    add("--quantiles", **_reader("P1,P2", _numbers), help="times by which these shares have failed")
    add(
        "--path", action="append", **_reader("T:A=V,B=W", _step), help="covariates from time T on; once for each change"
    )
    add(
        "--contrast",
        nargs="?",
        const=True,
        **_reader("NAME|'A=V vs A=W'", _contrast),
        help="differences and ratios of --rmst, --at and --quantiles; alone, between the arms",
    )
    add("--waning", **_reader("START,END", _pair), help="also contrast with an effect that wanes between these times")
    add("--others", choices=("average", "reference"), default="average", help="covariates that a contrast leaves out")
    add(
        "--forecast",
        **_reader("T1,DATE", lambda text: text.split(",")),
        help="further events within these horizons; warranty is until the last one ends",
    )
    add(
        "--by-month",
        action=argparse.BooleanOptionalAction,
        help="the forecast for each month (default: with --warranty)",
    )
    add("--unit-cost", type=float, metavar="C", help="the cost of one event in the forecast")
    add("--reports", action="store_true", help="count a failure in the forecast when its report comes in")
    add(
        "--target",
        **_reader("N1,N2", lambda text: list(map(int, text.split(",")))),
        help="when N events in all are reached",
    )
    add(
        "--entries",
        action="append",
        **_reader("T=N|T1..T2=N", _batch),
        help="N planned units, at once or evenly; T may be a date",
    )
    dropout = _reader("RATE|observed", lambda text: text if text == "observed" else float(text))
    add("--dropout", **dropout, help="the rate at which units will leave without an event")
    add("--in-service", type=float, metavar="N", help="events model: the coming exposure (default: the last)")
    add("--today", metavar="DATE", help="the date on which the data end, if they do not say")
    add("--figures", nargs="?", const=True, metavar="A,B", help="of FIT, AFR, MTBF, ppm, B10 and characteristic-life")
    add("--figures-at", type=float, metavar="T", help="the age up to which they hold (default: warranty, or follow-up)")
    add("--level", type=float, metavar="P", help="of all intervals (default: 0.95; 0.9 for one-sided limits)")
    add("--one-sided", action="store_true", help="each limit by itself has that level")
    add("--details", action="store_true", help="also print the table of parameters and the priors")
    add("--json", action="store_true", help="print strict JSON")
    add("--report", metavar="FILE.html", help="write a self-contained page")
    add("--export", metavar="FILE.csv", help="write the tables")
    add("--save", metavar="FILE.nc", help="save the fit for cphazard compare, or cphazard.load")


def as_flags(message: str, command: str = "fit", **renamed: str) -> str:
    """The library's message with the command's flags in place of Python's arguments."""
    flags = vars(_parser().parse_args([command, "-", *["--by=label"] * (command == "scan")]))
    spellings = {**_SPELLINGS, **({"by": "--by"} if "by" in flags else {}), **renamed}

    def spelled(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name is None or (found[0][1:-1] not in spellings and name not in flags):
            return found[0]
        flag = " ".join([f"--{name.replace('_', '-')}", *([shlex.quote(value.strip("'"))] if value else [])])
        return spellings.get(found[0][1:-1], flag)

    return _NAMED.sub(spelled, message)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    # argparse would take a value such as -2.9,0.11 for an option.
    joined: list[str] = []
    for argument in arguments:
        if joined and re.match(r"-[\d.]", argument) and re.fullmatch(r"--[a-z-]+", joined[-1]):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    options, unknown = (parser := _parser()).parse_known_args(joined)
    if unknown:
        parser.prog = f"cphazard {options.command}"
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    return options
