"""Saved fits: one netCDF file with a format version and a checksum. See docs/formats.md."""

import hashlib
import io
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...data._atomic import write_atomically
from ...data._errors import InputError, too_new
from ...data._events import Events
from ...data._lifetimes import Labels, Lifetimes
from ...data._warnings import Doubt
from ...models._model import Model, parts
from ...models.competing._model import Competing, split_by_cause
from ...models.effect._spec import STEP
from ...models.wrappers._adapt import adapted
from .._causes import of_causes
from .._posterior import Member, Posterior
from ._model_description import NotStorable, build_model, describe_model, unrebuilt
from ._old_warnings import as_doubt

FORMAT = "cphazard fit"
VERSION = 8
_FIELDS = {
    "Lifetimes": ("time", "event", "entry", "weight", "covariates", "group", "_ends"),
    "Events": ("epochs", "weight", "end", "_starts", "exposure"),
}
_EXTRA = {  # attributes only of the data that have them
    "Lifetimes": (
        *("id", "running", "log_risk", "cause", "stratum", "cluster", "_rival", "_population"),
        *("start", "cohort", "_unreported"),
    ),
    "Events": ("_spells", "log_risk", "_last_log_risk", "covariates", "stratum", "cluster"),
}
Groups = dict[str, dict[str, np.ndarray]]


def save(fit: Posterior, warnings: tuple[Doubt, ...], path: Any) -> str | None:
    """Write the fit. It returns the name of a prior that a reader will have to give again, if there is one."""
    import xarray

    kind = type(fit.data).__name__
    fields = {name.lstrip("_"): getattr(fit.data, name) for name in (*_FIELDS[kind], *_EXTRA[kind])}
    data = {name: np.asarray(values) for name, values in fields.items() if values is not None}
    groups = {"data": data}
    facts: dict[str, Any] = {
        "model": describe_model(fit.given_model or fit.model),
        "data": kind,
        "labels": asdict(fit.data._labels),
    }
    if fit.causes:
        facts["causes"] = [_stored(one, groups, f"cause_{number}_") for number, one in enumerate(fit.causes.values())]
    else:
        facts.update(_stored(fit, groups, ""))
    description = json.dumps({**facts, "warnings": warnings})
    attributes = {
        "format": FORMAT,
        "format_version": VERSION,
        "description": description,
        "checksum": _checksum(description, groups),
    }

    def variable(group: str, name: str, values: np.ndarray) -> tuple[list[str], np.ndarray]:
        first = ["chain", "draw"] if group.endswith("posterior") else []
        return first + [f"{name}_dim_{axis}" for axis in range(values.ndim - len(first))], values

    sets = {
        group: xarray.Dataset({name: variable(group, name, array) for name, array in arrays.items()})
        for group, arrays in groups.items()
    }
    # HDF5 cannot recover from a write that fails, and then crashes the process. So it writes to memory.
    content = io.BytesIO()
    xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **sets}).to_netcdf(content, engine="h5netcdf")
    write_atomically(path, content.getbuffer())
    return unrebuilt(facts["model"])


def _stored(fit: Posterior, groups: Groups, prefix: str) -> dict[str, Any]:
    """Put the arrays of one cause's fit among the ``groups``, and return its facts."""
    stats = dict(fit.stats)
    own = {"posterior": fit.draws, "estimate": stats.pop("estimate", {}), "stats": stats}
    facts: dict[str, Any] = {"method": fit.method, "settings": fit.settings}
    if fit.members:  # their draws are among the fit's own
        facts["candidates"] = [{**member._asdict(), "fit": member.fit and member.fit.method} for member in fit.members]
        fitted = [member.fit for member in fit.members if member.fit]
        own.update({f"stats_{number}": candidate.stats for number, candidate in enumerate(fitted)})
    groups.update({prefix + name: arrays for name, arrays in own.items()})
    return facts


def read(path: Any, model: Model | None) -> tuple[Posterior, tuple[Doubt, ...]]:
    """The fit that the file holds, and its warnings."""
    import xarray

    damaged = InputError(
        f"{str(path)!r} is damaged, or is not a saved cphazard fit. Restore it from a copy, or fit again."
    )
    if not os.path.isfile(os.path.expanduser(path)):
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    try:
        # Our own handle is closed whatever happens; HDF5's would stay open, and locked, after a damaged file.
        with (
            open(os.path.expanduser(path), "rb") as stream,
            xarray.open_datatree(stream, engine="h5netcdf", phony_dims="sort") as tree,
        ):
            attributes = dict(tree.attrs)
            newer = attributes["format"] == FORMAT and int(attributes["format_version"]) > VERSION
            groups: Groups = {}
            if not newer:
                for group, node in tree.children.items():
                    groups[str(group)] = {str(name): array.values for name, array in node.data_vars.items()}
        intact = newer or _checksum(attributes["description"], groups) == attributes["checksum"]
    except Exception:  # HDF5 reports damage through many kinds of exception
        raise damaged from None
    if newer:
        raise too_new(path, attributes["format_version"], VERSION)
    if not intact:
        raise damaged
    facts = json.loads(attributes["description"])
    version = int(attributes["format_version"])
    # Version 1 lacks the fields and the labels of interval data and counts, whose defaults are those of exact times.
    fields = {name: groups["data"].get(name.lstrip("_")) for name in _FIELDS[facts["data"]]}
    fields.update({"_exposure": None} if facts["data"] == "Lifetimes" else {})
    for name in _EXTRA[facts["data"]]:
        if name.lstrip("_") in groups["data"]:
            fields[name] = groups["data"][name.lstrip("_")]
    labels = Labels.from_json(facts["labels"])
    labels = replace(labels, cautions=tuple(map(as_doubt, labels.cautions)))
    data = {"Lifetimes": Lifetimes, "Events": Events}[facts["data"]]._of(**fields, _labels=labels)  # type: ignore[attr-defined]
    model = _model(facts["model"], version, model, data)
    warnings = tuple(map(as_doubt, facts["warnings"]))
    each = split_by_cause(model, data)
    if each is None:
        return _restored(facts, groups, model, data), warnings
    causes = {}
    for number, (cause, own) in enumerate(each.items()):
        prefix = f"cause_{number}_"
        own_groups = {name.removeprefix(prefix): arrays for name, arrays in groups.items() if name.startswith(prefix)}
        causes[cause] = _restored(facts["causes"][number], own_groups, *own)
    return of_causes(causes, data), warnings


def _model(description: dict[str, Any], version: int, given: Model | None, data: Any) -> Model:
    """The saved model: built from its description, or the one that is given if it matches that."""
    if given is None:
        try:
            return build_model(description, version)
        except NotStorable as part:
            raise InputError(
                f"The saved model holds {part}. Build the model again and give it: load(path, model=...)."
            ) from None
    each = split_by_cause(given, data)
    whole = (
        adapted(given, data)[0] if each is None else Competing({cause: adapted(*own)[0] for cause, own in each.items()})
    )
    if describe_model(whole, version) != description:
        raise InputError(f"The model given is not the one that was saved, which is {description}. Build that one.")
    return whole


def _restored(facts: dict[str, Any], groups: Groups, model: Model, data: Any) -> Posterior:
    """The fit of one cause."""
    stats = {**groups["stats"], **({"estimate": groups["estimate"]} if groups.get("estimate") else {})}
    members = tuple(_members(facts, groups, model, data))
    return Posterior(
        model, data, facts["method"], _with_step(groups["posterior"]), stats, facts["settings"], {}, members
    )


def _with_step(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws, with the ``step`` that those of a changing effect lack before version 8.

    Its baseline then took none, so the step's posterior is its prior.
    """
    if "concentration" not in draws or "baseline" not in draws or "step" in draws:
        return draws
    return {**draws, "step": np.random.default_rng(0).normal(STEP.mean, STEP.sd, draws["concentration"].shape)}


def _members(facts: dict[str, Any], groups: Groups, model: Model, data: Any) -> Iterator[Member]:
    """The candidates of a saved analysis."""
    models = parts(model).arguments()["candidates"] if "candidates" in facts else {}
    for stored in facts.get("candidates", ()):
        member = Member(**stored)._replace(fit=None, raised=tuple(map(as_doubt, stored["raised"])))
        if member.name in models:
            number = list(models).index(member.name)
            draws = {
                name.partition(".")[2]: values
                for name, values in groups["posterior"].items()
                if name.startswith(f"{number}.")
            }
            stats = groups[f"stats_{number}"]
            fit = Posterior(
                models[member.name], data, stored["fit"], draws, stats, facts["settings"], is_candidate=True
            )
            member = member._replace(fit=fit)
        yield member


def _checksum(description: str, groups: Groups) -> str:
    digest = hashlib.sha256(description.encode())
    for group, arrays in sorted(groups.items()):
        for name, values in sorted(arrays.items()):
            digest.update(f"{group}/{name}{values.shape}".encode())
            numbers = np.asarray(values, "<f8")
            digest.update(np.where(np.isnan(numbers), np.nan, numbers).tobytes())
    return digest.hexdigest()
