"""Timing in this process, and time and peak memory in a fresh one."""

import compileall
import contextlib
import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..machine import use_all_cores

Rows = list[dict[str, Any]]


class Timed(NamedTuple):
    value: Any
    cold: float  # the first call, compilation included
    warm: float  # the best of the later ones


class Isolated(NamedTuple):
    value: Any
    seconds: float
    megabytes: float


def timed(work: Callable[[], Any], repeats: int = 3) -> Timed:
    import jax

    seconds = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        value = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - started)
    return Timed(value, seconds[0], min(seconds[1:] or seconds))


def in_process(function: Callable[..., Any], *arguments: Any, **environment: str) -> Isolated:
    """Call a module-level function in a new interpreter. Arguments and result go as JSON."""
    started = time.perf_counter()
    call = [sys.executable, "-m", __spec__.name, function.__module__, function.__name__, json.dumps(arguments)]
    done = subprocess.run(call, stdout=subprocess.PIPE, text=True, check=True, env={**os.environ, **environment})
    value, megabytes = json.loads(done.stdout.splitlines()[-1])
    return Isolated(value, time.perf_counter() - started, megabytes)


def _process(*arguments: str, **environment: str) -> Isolated:
    """A new interpreter, from its start to its exit. Its output is the value."""
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        child = subprocess.Popen([sys.executable, *arguments], stdout=output, env={**os.environ, **environment})
        megabytes = 0.0
        status = Path(f"/proc/{child.pid}/status")
        while child.poll() is None:
            with contextlib.suppress(OSError, IndexError):
                megabytes = _high_water(status)
            time.sleep(0.01)
        seconds = time.perf_counter() - started
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, arguments)
        output.seek(0)
        return Isolated(output.read(), seconds, megabytes)


def command(cache: str, *arguments: str) -> Isolated:
    """The whole command. The package has its byte code, as an installed one does."""
    compileall.compile_dir(Path(__file__).parents[2] / "cphazard", quiet=1)
    run = _process("-m", "cphazard", *arguments, CPHAZARD_CACHE=cache)
    return run._replace(value=json.loads(run.value)) if "--json" in arguments else run


def imports() -> float:
    """The seconds that no command can avoid."""
    return _process("-c", "import jax, pandas").seconds


def least_ess(draws: dict[str, Any]) -> float:
    """The smallest bulk effective size among the scalar parameters that vary."""
    import numpy as np

    import cphazard as cph

    arrays = [np.asarray(a).reshape(*a.shape[:2], -1) for name, a in draws.items() if name != "log_rate"]
    return float(np.nanmin(np.concatenate([cph.ess(values) for values in arrays])))


def verdict(value: float | None, target: float, at_least: bool = True) -> dict[str, Any]:
    met = value is not None and (value >= target if at_least else value <= target)
    return {
        "target": f"{'at least' if at_least else 'at most'} {target:g}",
        "verdict": "not run" if value is None else "met" if met else "MISSED",
    }


def _high_water(status: Path) -> float:
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10


def _peak_megabytes() -> float:
    # Linux carries the parent's peak over into getrusage, so its own count is read where there is one.
    status = Path("/proc/self/status")
    if status.exists():
        return _high_water(status)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    use_all_cores()
    warnings.simplefilter("ignore")
    result = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    print(json.dumps([result, _peak_megabytes()], default=float))
