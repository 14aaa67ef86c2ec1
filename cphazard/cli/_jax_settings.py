"""The settings of JAX in a process that the command has to itself."""

import contextlib
import os

import jax

from ..runtime._compile import cores
from ..runtime._disk_cache import use_cache


def configure_jax(most_devices: int) -> None:
    """One CPU device for each core, and the cache of compiled programs."""
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # JAX is running already, in a program that calls main
            jax.config.update("jax_num_cpu_devices", max(1, min(cores(), most_devices)))
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a debugger reads them, and they slow tracing
    use_cache()
