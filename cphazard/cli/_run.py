"""From parsed options to a fit and its output."""

import contextlib
import inspect
import json
import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import cphazard as cph

_CLASSES = {
    "step": "StepHazard",
    "weibull": "WeibullHazard",
    "two-arm": "TwoArm",
    "events": "EventRate",
    "bathtub": "Bathtub",
    "isotonic": "Isotonic",
}
_BUNDLED = {"leukemia": "days", "insulation": "hours", "two_treatments": "days", "mine_explosions": "days"}
_MODEL_OPTIONS = (
    *(
        "changes",
        "max_changes",
        "order",
        "tau",
        "tau_on",
        "boundary",
        "rate_prior",
        "ratio_prior",
        "shape_prior",
        "effect_prior",
    ),
    *("coef_prior", "segment_effects", "process_prior", "epsilon", "flat_from", "flat_quantile", "rule", "interval"),
)
_READER_OPTIONS = (
    *(
        "time",
        "event",
        "entry",
        "weight",
        "group",
        "gaps",
        "start",
        "stop",
        "covariates",
        "formula",
        "event_value",
        "end",
    ),
    *("origin", "unit", "sheet", "encoding", "delimiter", "decimal", "date_order"),
)
# What a model does anyway may be spelled out even where it has no such option.
_IMPLIED = {"changes": 1, "order": "any", "tau_on": "continuous", "boundary": "before"}


def run(options: Namespace) -> None:
    outputs = {name: getattr(options, name) for name in ("save", "export", "report") if getattr(options, name)}
    _check_outputs(outputs, options.file)
    _configure_jax(options.chains)
    if options.model == "isotonic" and options.order == "decreasing":
        options.order = None
    build = getattr(cph, _CLASSES[options.model])
    model, data = build(**_accepted(build, options, _MODEL_OPTIONS)), _read(options)
    sizes = {name: getattr(options, name) for name in ("seed", "chains", "draws", "warmup", "thin", "bootstrap", "at")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cph.FitWarning)
        fit = cph.fit(model, data, options.method, **sizes)
    # The fit is saved first, so that a mistake in a later question does not lose it.
    if "save" in outputs:
        fit.save(outputs["save"])
    text = _as_json(fit, options) if options.json else _as_text(fit, options)
    if "export" in outputs:
        fit.export(outputs["export"], options.at)
    if "report" in outputs:
        fit.report(outputs["report"])
    print(text.encode(sys.stdout.encoding or "utf-8", "replace").decode(sys.stdout.encoding or "utf-8"), flush=True)
    for message in fit.warnings:
        print(f"cphazard: warning: {message}", file=sys.stderr)


def _check_outputs(outputs: dict[str, str], source: str) -> None:
    taken = {os.path.realpath(source)}
    for name, given in outputs.items():
        path = Path(given).expanduser()
        if os.path.realpath(path) in taken:
            raise cph.InputError(f"--{name} {given} would overwrite the data or another output. Give another path.")
        if os.path.isdir(path) or not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
            raise cph.InputError(
                f"--{name} {given} cannot be written. Give a file in a folder that exists and is writable."
            )
        taken.add(os.path.realpath(path))


def _configure_jax(chains: int) -> None:
    """One CPU device for each core, and the persistent compilation cache. Only the command does this."""
    import jax
    import platformdirs

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # JAX is running already, in a program that calls main
            jax.config.update("jax_num_cpu_devices", max(1, min(cores, chains)))
    folder = os.environ.get("CPHAZARD_CACHE") or platformdirs.user_cache_dir("cphazard")
    if folder == "off" or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError):
        os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.path.isdir(folder):
        # A cache that is read-only or damaged only costs a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _accepted(function: Any, options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """The options given, as keyword arguments. One that does not apply is refused, never ignored."""
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    known = inspect.signature(function).parameters
    for name, value in given.items():
        if name not in known and _IMPLIED.get(name) != value:
            hint = "Use --burn-in." if name == "epsilon" else "Leave it out, or choose another --model."
            raise cph.InputError(f"--{name.replace('_', '-')} does not apply to the {options.model} model. {hint}")
    return {name: value for name, value in given.items() if name in known}


def _read(options: Namespace) -> Any:
    source, read = options.file, cph.read_events if options.model == "events" else cph.read_lifetimes
    if options.all_events and options.model != "events":
        options.event = False
    if source in _BUNDLED and not os.path.exists(source):
        options.unit, source = (
            options.unit or _BUNDLED[source],
            Path(cph.__file__).parent / "readers" / "bundled" / f"{source}.csv",
        )
    return read(source, **_accepted(read, options, _READER_OPTIONS))


def _answers(fit: Any, options: Namespace) -> dict[str, Any]:
    rows, answers = options.predict, {}
    if options.rmst:
        answers["rmst"] = fit.rmst(options.rmst, rows)
    if options.residual_life:
        answers["mean_residual_life"] = fit.mean_residual_life(*options.residual_life, rows)
    if options.quantiles:
        answers["quantiles"] = fit.quantile(options.quantiles, rows)
    return answers


def _burn_ins(fit: Any, options: Namespace) -> list[tuple[dict[str, Any], Any]]:
    if options.burn_in is None and options.mission is None:
        return []
    epsilon = options.burn_in if options.burn_in is not None else options.epsilon or 0.05
    if options.predict:
        return [({"row": k}, fit.burn_in(epsilon, options.mission, row)) for k, row in enumerate(options.predict)]
    labels = [{"group": arm} for arm in fit.data._labels.groups] or [{}]
    return [(label, fit.burn_in(epsilon, options.mission, **label)) for label in labels]


def _as_json(fit: Any, options: Namespace) -> str:
    from ..results._text import strict_json

    result = fit.to_dict(options.at, options.predict)
    result.update({name: table.to_dict("records") for name, table in _answers(fit, options).items()})
    for label, answer in _burn_ins(fit, options):
        facts = {name: getattr(answer, name) for name in ("helps", "epsilon", "mission", "message")}
        result.setdefault("burn_in", []).append({**label, **facts, **answer.table.to_dict("index")})
    return json.dumps(strict_json(result), indent=1, allow_nan=False)


def _as_text(fit: Any, options: Namespace) -> str:
    from ..results._text import formatted, full_text, paragraph, table_times

    tables = {}
    if options.at or options.predict:
        t = options.at or table_times(fit)
        tables["hazard"] = fit.hazard(t, options.predict)
        tables.update({} if options.model == "events" else {"survival": fit.survival(t, options.predict)})
    titles = {"rmst": "Restricted mean survival", "quantiles": "Lifetime quantiles"}
    parts = [full_text(fit, with_warnings=False)]
    for name, table in {**tables, **_answers(fit, options)}.items():
        parts.append(
            f"{titles.get(name, name.replace('_', ' ').capitalize())}\n{formatted(table).to_string(index=False)}"
        )
    for label, answer in _burn_ins(fit, options):
        parts.append(
            "Burn-in" + "".join(f", {k} {v}" for k, v in label.items()) + "\n" + paragraph([answer.message], "  ")
        )
    return "\n\n".join(parts)
