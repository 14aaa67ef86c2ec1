"""Setting JAX up for a run."""

import os
from importlib.metadata import entry_points, version
from importlib.util import find_spec


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_all_cores() -> None:
    """64-bit floats, and one CPU device for each core and no disk cache. Call it before JAX computes anything."""
    import jax

    os.environ.setdefault("CPHAZARD_CACHE", "off")
    jax.config.update("jax_enable_x64", True)
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", cores())


def runs_on_cpu() -> bool:
    """Whether JAX will choose the CPU. Asking JAX would start it, and its flags could then no longer be set."""
    if chosen := os.environ.get("JAX_PLATFORMS"):
        return chosen.split(",")[0] == "cpu"
    return not (entry_points(group="jax_plugins") or find_spec("jax_plugins") or find_spec("libtpu"))


def compile_quickly(optimise: bool = True) -> None:
    """Lighter optimisation on a CPU, for runs that compile many programs. Call it before JAX computes anything."""
    if not runs_on_cpu():
        return
    flags = f"--xla_backend_optimization_level={int(optimise)}"
    if version("jaxlib").startswith("0.10."):  # later releases have no such flag
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)


def set_up_experiments(quick: bool) -> None:
    """Set JAX up in a process that runs experiments. A quick run spends its time compiling, so it optimises nothing."""
    compile_quickly(optimise=not quick)
    use_all_cores()
