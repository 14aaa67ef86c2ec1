"""Running the module that writes one section of the page."""

import importlib
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from ..data._warnings import FitWarning
from ._page import Section


def run_section(
    name: str,
    module_name: str,
    folder: Path,
    quick: bool,
    devices: Sequence[Any] | None = None,
    replicates: int | None = None,
) -> float:
    """The seconds that it took. The module has a function ``run``, and its docstring is the section's title."""
    started = time.perf_counter()
    module = importlib.import_module(module_name)
    section = Section(name, str(module.__doc__).splitlines()[0], folder, quick, devices, replicates)
    # Each section tables the diagnostics that matter, so the fits' own warnings are left out.
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=FitWarning):
        module.run(section)
    seconds = time.perf_counter() - started
    section.finish(seconds)
    return seconds
