"""How many kernels a method launches, each of which an accelerator would wait for."""

import tempfile
from pathlib import Path
from typing import Any

import jax

import cphazard as cph

from .measure import Rows, in_process

# A CPU compiles a small loop into one kernel. An accelerator launches the kernels of its body at every turn.
_LOOPS_STAY_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
_CONTROL_FLOW = ("while", "cond", "call")
_ROWS = 500
_FEW_SWEEPS = 10


def _kernels(model: Any, data: cph.Lifetimes, method: str, draws: int) -> int:
    """The kernels that the profiler sees in one run of ``sample``, with one chain."""
    program = jax.jit(lambda key, rows: cph.sample(key, model, rows, method, chains=1, draws=draws, warmup=0).draws)
    key = jax.random.key(0)
    jax.block_until_ready(program(key, data))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(key, data))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    operations = (dict(event.stats).get("hlo_op") for event in events)
    return sum(not name.startswith(_CONTROL_FLOW) for name in operations if name)


def _counts() -> Rows:
    data = cph.simulate_hazard(jax.random.key(0), cph.ho_smooth_hazard, _ROWS, 8.0)
    cases = (
        ("one change", cph.StepHazard(), "exact"),
        ("one change", cph.StepHazard(), "gibbs"),
        ("two changes", cph.StepHazard(2), "exact"),
        ("bathtub, known tau", cph.Bathtub(3.0), "gibbs"),
        ("bathtub", cph.Bathtub(), "exact"),
    )
    rows = []
    for name, model, method in cases:
        if method == "gibbs":
            few, more = (_kernels(model, data, method, sweeps) for sweeps in (_FEW_SWEEPS, 2 * _FEW_SWEEPS))
            count = round((more - few) / _FEW_SWEEPS)
        else:
            count = _kernels(model, data, method, 100)
        unit = "one sweep" if method == "gibbs" else "100 draws"
        rows.append({"model": name, "method": method, "for": unit, "kernels": count})
    return rows


def kernels_in_sequence() -> Rows:
    """Kernels launched on 500 rows, as the profiler counts them on a CPU."""
    return in_process(_counts, XLA_FLAGS=_LOOPS_STAY_LOOPS, JAX_PLATFORMS="cpu").value
