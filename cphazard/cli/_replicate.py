"""``cphazard replicate``: from parsed options to the papers' tables and their page."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

from ..data._errors import InputError, one_of, whole_number
from ..replication._page import write_index
from ..replication._papers import PAPERS
from ..replication._sections import run_section
from ..runtime._compile import cores
from ..runtime._progress import showing
from ._jax_settings import configure_jax
from ._options._spelling import as_flags
from ._streams import tell, write_output


def replicate(options: Namespace) -> None:
    try:
        names = [one_of("paper", name, tuple(PAPERS)) for name in options.papers or PAPERS]
        replicates = None if options.replicates is None else whole_number("replicates", options.replicates, 2)
        devices = _devices(options.devices)
    except InputError as error:
        raise InputError(as_flags(str(error), paper="PAPER", replicates="--replicates", devices="--devices")) from None
    folder = Path(options.out).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            with showing():
                seconds = run_section(name, PAPERS[name], folder, options.quick, devices, replicates)
            page = write_index(folder, list(PAPERS), "The five papers, replicated")
            tell(name, f"{seconds:.0f} s")
    except OSError as error:
        raise InputError(
            f"--out {options.out} cannot be written: {error.strerror}. Give a folder that is writable."
        ) from None
    write_output(f"{page}\n")


def _devices(count: int | None) -> list[Any]:
    """The accelerators, or on a CPU one device for each core; or the first ``count`` of them."""
    configure_jax(cores() if count is None else whole_number("devices", count, 1))
    devices = jax.local_devices()
    if count is not None and count > len(devices):
        raise InputError(f"--devices is {count}, but this machine offers {len(devices)}. Give at most that many.")
    return devices[:count]
