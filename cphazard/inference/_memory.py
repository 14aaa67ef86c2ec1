"""How many draws fit into memory, and what is said when it runs out all the same."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from ..data._errors import InputError
from ..runtime._cgroups import free_in_groups

MAX_DRAWS = 10_000_000
MAX_DRAW_BYTES = 4 * 2**30
# The measured peak of a fit and its tables is under this many copies of the draws, and this much besides.
_COPIES = 2.5
_BESIDES = 2**29


def check_draws(chains: int, draws: int, numbers: int, devices: tuple[Any, ...] = ()) -> None:
    """Refuse a run before its memory is spent: that of the devices which share its chains, and then the host's.

    Each draw takes about so many ``numbers``.
    """
    most = min(MAX_DRAWS, MAX_DRAW_BYTES // (8 * numbers))
    remedy = "Ask for fewer, or keep one in several with `thin`."
    if chains * draws > most:
        raise InputError(
            f"{chains:,} chains of {draws:,} draws are past this model's limit of {most:,} draws in all. {remedy}"
        )
    need = _COPIES * 8 * numbers * chains * draws
    devices = devices or (default_device(),)
    if (each := need / len(devices)) > (free := free_on_devices(devices)):
        raise InputError(
            f"{chains:,} chains of {draws:,} draws need about {each / 2**30:.1f} GB on each device"
            f" ({devices[0].device_kind}), and {free / 2**30:.1f} GB are free there. {remedy}"
        )
    if need > _BESIDES and need + _BESIDES > (free := free_bytes()):
        raise InputError(
            f"{chains:,} chains of {draws:,} draws need about {(need + _BESIDES) / 2**30:.1f} GB of memory at the peak,"
            f" and {free / 2**30:.1f} GB are free. {remedy}"
        )


def default_device() -> Any:
    """The device that runs a program for which none was named."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def free_on_devices(devices: tuple[Any, ...]) -> float:
    """The least free memory among this host's devices that have their own; inf if none has, as a CPU has not."""
    free = [float("inf")]
    for device in devices:
        facts = device.memory_stats() if device.process_index == jax.process_index() else None
        if facts and "bytes_limit" in facts:
            free.append(facts["bytes_limit"] - facts.get("bytes_in_use", 0))
    return min(free)


def free_bytes() -> float:
    """The least that the machine, the control groups and the process's own limits leave; inf where none is known."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError):
        machine = _kilobytes("/proc/meminfo")
        found.append(machine["MemAvailable"] + machine["SwapFree"])
    with suppress(OSError, KeyError, ImportError):
        import resource

        process = _kilobytes("/proc/self/status")
        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit = resource.getrlimit(kind)[0]
            found += [] if limit == resource.RLIM_INFINITY else [limit - process[used]]
        found.append(free_in_groups(process["VmRSS"]))
    return max(min(found), 0.0)


def _kilobytes(path: str) -> dict[str, int]:
    lines = (line.split() for line in Path(path).read_text().splitlines() if line.endswith(" kB"))
    return {name.rstrip(":"): 1024 * int(value) for name, value, _ in lines}


@contextmanager
def explained() -> Iterator[None]:
    """Turn memory that runs out inside the block into an ``InputError``."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        text = str(error).casefold()
        if not isinstance(error, MemoryError) and "resource_exhausted" not in text and "out of memory" not in text:
            raise
        raise InputError("The memory ran out. Ask for fewer `draws` or `chains`, or merge equal rows.") from None
