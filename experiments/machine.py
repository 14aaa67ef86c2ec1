"""Setting JAX up for a run, and describing the hardware that it ran on."""

import os
import platform
import re
from pathlib import Path


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_all_cores() -> None:
    """64-bit floats, and one CPU device for each core. Call it before JAX computes anything."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", cores())


def describe() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = name[1] if name else platform.processor() or platform.machine()
    return f"{processor}, {cores()} cores, Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}"
