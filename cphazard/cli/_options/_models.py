"""The options of a model, and of the way in which it is fitted."""

from ..._catalogue import MODELS
from . import _values as values
from ._records import Option, Topic, option, switch
from ._values import form, word_or

CLASSES = {entry.name: name for name, entry in MODELS.items() if entry.on_command}
FAMILIES = ("gompertz", "log-normal", "log-logistic", "generalised-gamma")  # of ParametricHazard

DISPERSION = option(
    "--dispersion",
    "of counts: how much their rate varies between periods",
    **form("auto|CV", word_or(values.numbers, "auto")),
)


def _two_numbers(name: str, meaning: str, shown: str = "A,B", also: tuple[str, ...] = ()) -> Option:
    return option(name, meaning, also=also, **form(shown, values.pair))


def _size(name: str, meaning: str, default: int) -> Option:
    return option(name, f"{meaning} (default: {default})", type=int, default=default, metavar="N")


MODEL = Topic(
    "model",
    "the model and its change points",
    (
        option(
            "--model",
            f"{', '.join([*CLASSES, *FAMILIES])} (default: step)",
            choices=(*CLASSES, *FAMILIES),
            default="step",
            metavar="NAME",
        ),
        option("--changes", "the number of change points (default: 1)", **form("K|auto", word_or(int, "auto"))),
        option("--max-changes", "the most that auto considers (default: 10)", type=int, metavar="K"),
        option(
            "--order",
            "default: any; or one for each change, as decreasing,increasing",
            **form("any|decreasing|increasing", values.orders),
        ),
        option("--min-events", "the least number of events in each segment", type=int, metavar="N"),
        option(
            "--tau",
            "known or uniform; once, or once for each change point or arm",
            action="append",
            **form("VALUE|LO:HI|between", word_or(values.number_or_span, "between")),
        ),
        option(
            "--tau-on",
            "where a change may lie (default: continuous)",
            choices=("continuous", "observed", "observations"),
        ),
        option("--boundary", "the segment of an event exactly at tau (default: before)", choices=("before", "after")),
        DISPERSION,
        option(
            "--segment-effects",
            "effects that differ by segment; for the effect model, those that change",
            **form("A,B|all", values.names_or_all),
        ),
        option(
            "--effect",
            "effect model: how the effect changes (default: free)",
            choices=("free", "delayed", "waning", "smooth", "none"),
        ),
        option("--knots", "effect model: of the baseline (default: 31)", **form("N|T1,T2", values.knots)),
        option(
            "--shape",
            "shape model (default: auto, which weighs all four)",
            choices=("auto", "constant", "decreasing", "increasing", "bathtub"),
        ),
    ),
)

ISOTONIC = Topic(
    "isotonic",
    "the isotonic model",
    (
        option("--epsilon", "tolerance (default: 0.05)", type=float, metavar="E"),
        option("--flat-from", "the hazard is constant from here; inf for never", type=float, metavar="T"),
        option("--flat-quantile", "the same as a quantile (default: 0.5)", type=float, metavar="P"),
        option("--rule", "the point of the step to report (default: end)", choices=("end", "median", "start")),
        option("--interval", "kind of interval (default: auto)", choices=("auto", "likelihood", "chernoff")),
    ),
)

PRIORS = Topic(
    "priors",
    "in place of the defaults, which take their scale from the data",
    (
        option(
            "--rate-prior",
            "gamma shape and rate, once or per segment; 0,0 is 1/rate",
            action="append",
            **form("A,B", values.pair),
        ),
        _two_numbers("--ratio-prior", "gamma prior of the late over the early rate"),
        _two_numbers("--shape-prior", "gamma prior of the Weibull shape"),
        option("--effect-prior", "two-arm effect", **form("MEAN,SD|flat", word_or(values.pair, "flat"))),
        _two_numbers("--coef-prior", "normal prior of each coefficient", "MEAN,SD"),
        option("--effect-sd", "effect model: of its prior, for one sd of the covariate", type=float, metavar="SD"),
        _two_numbers("--level-prior", "effect model: normal prior of the mean log baseline", "MEAN,SD"),
        option(
            "--process-prior",
            "bathtub gamma process; with breaks C1:C2,B1:B2",
            **form("C,B|paper", word_or(values.process_prior, "paper")),
        ),
        option("--process-breaks", "times at which the process's C and B change", **form("T1,T2", values.numbers)),
        option("--process-index", "of a generalised gamma process (default: 0)", type=float, metavar="SIGMA"),
        _two_numbers("--floor-prior", "shape model: gamma prior of the floor"),
        _two_numbers("--cured-prior", "beta prior of the cured share (default: 1,1)"),
        _two_numbers(
            "--frailty-sd-prior", "gamma prior of the frailties' sd (default: 1,2)", also=("--frailty-prior",)
        ),
    ),
)

WRAPPERS = Topic(
    "wrappers",
    "laid over any model",
    (
        option(
            "--accelerated",
            "these covariates, or all, speed the clock",
            nargs="?",
            const=True,
            **form("A,B", values.names),
        ),
        switch("--cure", "a share never has the event"),
        option("--cure-by", "covariates on which that share depends", **form("A,B", values.names)),
        switch("--shared-tau", "all strata change at the same times"),
    ),
)

_SIZES = (
    _size("--chains", "chains", 4),
    _size("--draws", "draws for each chain", 1000),
    _size("--warmup", "sweeps discarded", 500),
    _size("--thin", "sweeps for each draw", 1),
    _size("--seed", "random seed", 0),
)

METHOD_OF_FIT = Topic(
    "method",
    "how the model is fitted",
    (
        option(
            "--method",
            "default: auto",
            choices=("auto", "exact", "gibbs", "hmc-gibbs", "sis", "importance", "mle"),
            default="auto",
        ),
        *_SIZES,
        _size("--bootstrap", "bootstrap samples of mle", 199),
    ),
)

METHOD_OF_ANALYSE = Topic(
    "method",
    "what is weighed, and how",
    (
        option("--model", "the file is an event log; --gaps and --count imply it", choices=("events",)),
        option("--effect-of", "the covariate whose effect may change (default: the arm)", metavar="NAME|none"),
        switch("--sensitivity", "say whether the finding holds under other priors"),
        switch("--thorough", "fit every candidate as fit would, and screen none out; slow"),
        *_SIZES,
    ),
)
