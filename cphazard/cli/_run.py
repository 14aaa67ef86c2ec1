"""From parsed options to a fit and its output."""

import contextlib
import inspect
import json
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import cphazard as cph

from ..analysis._candidates import Wrapping
from ..analysis._questions import check_questions
from ..report._answers import Questions
from ..runtime._progress import showing
from ._bundled import add_own_columns, source_of
from ._jax_settings import configure_jax
from ._options._input import INPUT
from ._options._models import CLASSES, FAMILIES, ISOTONIC, MODEL, PRIORS
from ._options._records import arguments_of
from ._options._spelling import as_flags
from ._streams import tell, write_output

_NOT_OF_THE_FAMILY = ("model", "cured_prior", "frailty_sd_prior")
_MODEL_OPTIONS = [name for name in arguments_of(MODEL, ISOTONIC, PRIORS) if name not in _NOT_OF_THE_FAMILY]
_READER_OPTIONS = [*arguments_of(*INPUT), "by"]
# What a model does anyway may be spelled out even where it has no such option.
_IMPLIED = {"changes": 1, "order": "any", "tau_on": "continuous", "boundary": "before"}


def run(options: Namespace) -> None:
    with showing():
        text, doubts = _compare(options) if options.command == "compare" else _fit(options)
    print_result(text, doubts, options.json)


def print_result(text: str, doubts: Sequence[str], is_json: bool) -> None:
    """On a terminal the warnings come right after the finding."""
    lead, gap, rest = (text, "", "") if is_json else text.partition("\n\n")
    write_output(f"{lead}\n")
    for message in doubts:
        tell("warning", message)
    if gap:
        write_output(f"\n{rest}\n")


def _fit(options: Namespace) -> tuple[str, Sequence[str]]:
    """The text to print for ``fit`` or ``analyse``, and the warnings. Files that were asked for are written."""
    outputs = {name: getattr(options, name) for name in ("save", "export", "report") if getattr(options, name)}
    check_outputs(outputs, options.file, *filter(None, [options.life_table, options.returns]))
    configure_jax(options.chains)
    add_own_columns(options)
    model = _model(options) if options.command == "fit" else None
    wrapping = Wrapping(
        options.cure_by or options.cure or bool(getattr(options, "cured_prior", None)),
        options.accelerated or False,
        options.shared_tau,
    )
    model = model and _wrapped(model, options, wrapping)
    effect_of = None if model is not None else _effect_of(options)
    data = read_data(options)
    questions = _questions(options)
    with _naming_questions(options):
        check_questions(model, data, wrapping, **questions)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cph.FitWarning)
        if model is None:
            asked = {"thorough": options.thorough, "effect_of": effect_of, "sensitivity": options.sensitivity}
            fit: cph.Fit = cph.analyse(data, **asked, **wrapping._asdict(), **_sizes(options))
        else:
            fit = cph.fit(model, data, options.method, bootstrap=options.bootstrap, at=options.at, **_sizes(options))
    fit = fit.reworded(as_flags)
    # The fit is saved first, so that it is not lost if an answer fails.
    if "save" in outputs:
        fit.save(outputs["save"])
    fit = _with_curves(fit, options.curves)
    with _naming_questions(options):
        if options.json:
            text = json.dumps(fit.to_dict(**questions), indent=1, allow_nan=False)
        else:
            text = fit.text(warnings=False, details=options.details, **questions)
    if "export" in outputs:
        fit.export(outputs["export"], **questions)
    if "report" in outputs:
        fit.report(outputs["report"], name=None if options.file == "-" else Path(options.file).name, **questions)
    return text, fit.warnings


def _sizes(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("seed", "chains", "draws", "warmup", "thin")}


@contextlib.contextmanager
def _naming_questions(options: Namespace) -> Iterator[None]:
    """An error in a question names the flag that asked it."""
    try:
        yield
    except cph.InputError as error:
        horizon = "--forecast" if options.forecast else "--rmst or --residual-life"
        flags = {
            "epsilon": "--burn-in",
            "age": "--figures-at" if options.figures_at is not None else "--residual-life",
            "horizon": horizon,
        }
        raise cph.InputError(as_flags(str(error), **flags)) from None


def _is_event_log(options: Namespace) -> bool:
    takes_either = options.command != "fit" or options.model == "smooth"
    return options.model == "events" or (takes_either and bool(options.gaps or options.count))


def _model(options: Namespace) -> Any:
    if options.model == "isotonic" and options.order == "decreasing":
        options.order = None
    if options.model == "effect":
        _name_effects(options)
    build = getattr(cph, CLASSES.get(options.model, "ParametricHazard"))
    settled = {"family": options.model} if options.model in FAMILIES else {}
    if options.model == "smooth" and _is_event_log(options):
        settled["axis"] = "linear"
    if options.coef_prior is None or "coef_prior" in inspect.signature(build).parameters:
        return build(**_accepted(build, options, _MODEL_OPTIONS), **settled)
    of_the_baseline = [name for name in _MODEL_OPTIONS if name != "coef_prior"]
    family = build(**_accepted(build, options, of_the_baseline), **settled)
    return cph.Regression(family, options.coef_prior)


def _wrapped(model: Any, options: Namespace, wrapping: Wrapping) -> Any:
    """The model inside the wrappers that the flags ask for. The data ask for the others."""
    if options.frailty_sd_prior is not None:
        model = cph.Frailty(model, options.frailty_sd_prior)
    return wrapping.around(model, options.cured_prior)


def _with_curves(fit: cph.Fit, whose: str | None) -> cph.Fit:
    views = {"population": "population", "new": "new_cluster", "uncured": "uncured", "excess": "excess"}
    if whose is None:
        return fit
    return getattr(fit, views[whose]) if whose in views else fit.in_cluster(whose)


def _name_effects(options: Namespace) -> None:
    """An arm, or an effect that changes, is a covariate whether or not it is listed as one."""
    if options.group and options.segment_effects is None:
        options.segment_effects = [options.group]
    listed = options.covariates.split(",") if options.covariates else []
    if options.segment_effects is None and (options.formula or len(listed) != 1):
        raise cph.InputError("Name the column whose effect changes, with --segment-effects.")
    if not options.formula:
        changing = options.segment_effects if isinstance(options.segment_effects, list) else []
        names = [*filter(None, [options.group]), *(name.split("[")[0] for name in changing), *listed]
        options.covariates = list(dict.fromkeys(name.strip() for name in names)) or None
        options.group = None


def _effect_of(options: Namespace) -> str | None:
    """The argument of ``analyse``. Its column is a covariate whether or not it is listed as one."""
    if options.effect_of in (None, "none"):
        return options.effect_of
    if not options.formula and options.effect_of != options.group:
        listed = [name.strip() for name in options.covariates.split(",")] if options.covariates else []
        options.covariates = list(dict.fromkeys([options.effect_of, *listed]))
    return str(options.effect_of)


def _compare(options: Namespace) -> tuple[str, Sequence[str]]:
    configure_jax(4)
    fits = {file: cph.load(file) for file in options.files}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cph.FitWarning)
        table = cph.compare(fits, options.criteria and options.criteria.split(","))
    doubts = [f"In {file}: {message}" for file, fit in fits.items() for message in fit.warnings]
    doubts += [str(warning.message) for warning in caught if warning.category is cph.FitWarning]
    # A row for each criterion fits a terminal better than a column for each.
    plain = table.map(_cell).rename_axis(None).T
    text = table.to_json(orient="index", indent=1, double_precision=15) if options.json else plain.to_string()
    return text, list(map(as_flags, doubts))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "-"
    return f"{value:.2f}" if abs(value) >= 10 else f"{value:.3g}"


def check_outputs(outputs: dict[str, str], *sources: str) -> None:
    """Refuse an output that cannot be written, or that would overwrite the data or another output."""
    taken = set(map(_identity, sources))
    for name, given in outputs.items():
        path = Path(os.path.realpath(os.path.expanduser(given)))
        if _identity(str(path)) in taken:
            raise cph.InputError(f"--{name} {given} would overwrite the data or another output. Give another path.")
        if os.path.isdir(path) or not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
            raise cph.InputError(
                f"--{name} {given} cannot be written. Give a file in a folder that exists and is writable."
            )
        taken.add(_identity(str(path)))


def _identity(path: str) -> tuple[Any, ...]:
    """The same for every way to one file: links, other spellings, and standard input that is redirected from it."""
    real = os.path.realpath(os.path.expanduser(path))
    try:
        found = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(real)
    except (OSError, ValueError, AttributeError):
        folder, name = os.path.split(real)
        return (*_identity(folder), os.path.normcase(name)) if name else (real,)
    # On Windows some file systems, and pipes, number every file 0.
    return (found.st_dev, found.st_ino) if found.st_ino else (os.path.normcase(real),)


def _accepted(function: Any, options: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """The options given, as keyword arguments. One that does not apply is refused, never ignored."""
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    known = inspect.signature(function).parameters
    for name, value in given.items():
        if name not in known and _IMPLIED.get(name) != value:
            hint = "Use --burn-in." if name == "epsilon" else "Leave it out, or choose another --model."
            raise cph.InputError(f"--{name.replace('_', '-')} does not apply to the {options.model} model. {hint}")
    return {name: value for name, value in given.items() if name in known}


def read_data(options: Namespace) -> Any:
    events = _is_event_log(options)
    read = cph.read_events if events else cph.read_lifetimes
    options.model = options.model or ("events" if events else "lifetime")
    if events:
        options.all_events = None  # as they are in any log
    source = source_of(options)
    return read(source, **_accepted(read, options, _READER_OPTIONS))


def _questions(options: Namespace) -> dict[str, Any]:
    model_epsilon = getattr(options, "epsilon", None)
    epsilon = model_epsilon if options.burn_in is None and options.mission is not None else options.burn_in
    given = {name: getattr(options, name) for name in Questions._fields}
    return {**given, "covariates": _path(options) if options.path else options.predict, "burn_in": epsilon}


def _path(options: Namespace) -> Any:
    """The covariate path of ``--path``. A covariate keeps its value until a later step names it."""
    if options.predict:
        raise cph.InputError("Give --predict or --path, and not both.")
    starts, changes = zip(*sorted(options.path, key=lambda step: step[0]), strict=True)
    return cph.CovariatePath(starts, list(accumulate(changes, lambda before, now: before | now)))
