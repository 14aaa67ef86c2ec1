"""How many kernels a method launches, each of which an accelerator would wait for."""

import re
import tempfile
from pathlib import Path
from typing import Any

import jax

import cphazard as cph

from .measure import Rows, in_process

# A CPU compiles a small loop into one kernel. An accelerator launches the kernels of its body at every turn.
_LOOPS_STAY_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
_CONTROL_FLOW = ("while", "cond", "call")
# The rounds of the random number generator, known by its four rotations. JAX makes them a loop on a CPU only.
_GENERATOR_LOOP = re.compile(r"= \(([^()]*u32\[4\][^()]*)\) while\(.*condition=%([\w.-]+), body=%([\w.-]+)")
_ROWS = 500
_SWEEPS = 20


def _inside_generator(program_text: str) -> set[str]:
    """The names of the operations in the generator's loops."""
    loops = [names for kinds, *names in _GENERATOR_LOOP.findall(program_text) if "f64" not in kinds]
    inside = {name for names in loops for name in names}
    computations = re.findall(r"^%([\w.-]+) [^\n]*\{$(.*?)^\}", program_text, re.MULTILINE | re.DOTALL)
    bodies = "".join(body for name, body in computations if name in inside)
    return set(re.findall(r"%([\w.-]+) = ", bodies))


def _kernels(model: Any, data: cph.Lifetimes, method: str, **sizes: Any) -> int:
    """The kernels that the profiler sees in one run of ``sample``, with one chain."""
    key = jax.random.key(0)
    run = jax.jit(lambda key, rows: cph.sample(key, model, rows, method, chains=1, warmup=0, **sizes))
    program = run.lower(key, data).compile()
    jax.block_until_ready(program(key, data))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(key, data))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    operations = (dict(event.stats).get("hlo_op") for event in events)
    left_out = _inside_generator(program.as_text() or "")
    return sum(not name.startswith(_CONTROL_FLOW) and name not in left_out for name in operations if name)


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
            few, more = (_kernels(model, data, method, draws=2, thin=thin) for thin in (_SWEEPS // 2, _SWEEPS))
            count = round((more - few) / _SWEEPS)
        else:
            count = _kernels(model, data, method, draws=100)
        unit = "one sweep" if method == "gibbs" else "100 draws"
        rows.append({"model": name, "method": method, "for": unit, "kernels": count})
    return rows


def kernels_in_sequence() -> Rows:
    """Kernels launched on 500 rows, as the profiler counts them on a CPU: in its own form, and in an accelerator's."""
    deep, shallow = (
        in_process(_counts, XLA_FLAGS=_LOOPS_STAY_LOOPS, JAX_PLATFORMS="cpu", CPHAZARD_DEPTH=depth).value
        for depth in ("deep", "shallow")
    )
    return [
        {**row, "kernels, shallow": other["kernels"], "ratio": row["kernels"] / other["kernels"]}
        for row, other in zip(deep, shallow, strict=True)
    ]
