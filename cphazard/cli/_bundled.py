"""The data sets that the command knows by name."""

import io
import os
import re
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple


class Bundled(NamedTuple):
    unit: str
    arms: str | None = None  # the column of a trial's arms
    gaps: str | None = None  # that of an event log's gaps


BUNDLED = {
    "leukemia": Bundled("days"),
    "insulation": Bundled("hours"),
    "two_treatments": Bundled("days", arms="treatment"),
    "mine_explosions": Bundled("days", gaps="gap"),
    "circuits": Bundled("hours"),
    "gastric": Bundled("days", arms="arm"),
}
_NEED_ARMS = ("two-arm", "effect")
# With covariates the other models lose their exact evidence, or refuse.
_TAKE_ARMS = ("step", "weibull", "smooth")


def _bundled(options: Namespace) -> Bundled | None:
    """A file of the same name comes first."""
    return None if os.path.exists(options.file) else BUNDLED.get(options.file)


def add_own_columns(options: Namespace) -> None:
    """Name a bundled set's arms or gaps in the options, unless those already say what its columns are for."""
    bundled = _bundled(options)
    if bundled is None:
        return
    is_analysis = options.command != "fit"
    if bundled.gaps and not (options.time or options.gaps) and (is_analysis or options.model == "events"):
        options.gaps = bundled.gaps

    settled = options.group or options.covariates or options.formula or options.where or options.ignore
    if bundled.arms is None or settled or options.gaps or options.count or options.model == "events":
        return
    is_asked_about = options.contrast or options.predict or options.path or options.reference
    if is_analysis or is_asked_about or options.model in _NEED_ARMS or _goes_with_arms(options):
        if options.model == "two-arm":
            options.group = bundled.arms
        else:
            options.covariates = bundled.arms


def _goes_with_arms(options: Namespace) -> bool:
    """A method that is named, an unknown number of changes or a prior of the rates may rule covariates out."""
    has_own_priors = options.rate_prior or options.ratio_prior
    return options.model in _TAKE_ARMS and options.method == "auto" and options.changes != "auto" and not has_own_priors


def source_of(options: Namespace) -> str | Path | io.StringIO:
    """What the reader is to open. For a bundled set this also settles the unit in the options."""
    bundled = _bundled(options)
    if bundled is None:
        return options.file
    path = Path(__file__).parents[1] / "readers" / "bundled" / f"{options.file}.csv"
    options.unit = options.unit or bundled.unit
    if options.unit == bundled.unit:
        return path
    # A unit in the header has the times converted.
    return io.StringIO(re.sub(r"^\w+", rf"\g<0> ({bundled.unit})", path.read_text(), count=1))
