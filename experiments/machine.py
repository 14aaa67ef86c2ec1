"""Setting JAX up for a run, and describing the hardware that it ran on."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_all_cores() -> None:
    """64-bit floats, and one CPU device for each core. Call it before JAX computes anything."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", cores())


def compile_quickly() -> None:
    """Lighter optimisation by XLA, for runs that compile many programs. Call it before JAX computes anything."""
    flags = "--xla_backend_optimization_level=1"
    if version("jaxlib").startswith("0.10."):  # later releases have no such flag
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)


def describe() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = name[1] if name else platform.processor() or platform.machine()
    return (
        f"{processor}, {cores()} cores, Python {platform.python_version()}, JAX {jax.__version__} on"
        f" {jax.default_backend()}"
    )
