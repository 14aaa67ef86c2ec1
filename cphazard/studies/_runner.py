"""Replicates over scenarios, in chunks, over every device and host."""

import json
import os
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from ..data._errors import InputError, whole_number
from ..inference._host import progress_bar
from ..kernels._compile import compiler_options
from . import _checkpoint as checkpoints
from ._tally import Tally, tidy_table

_CHUNK = 128  # replicates at once on one device, unless the memory budget allows fewer
_SAVE_SECONDS = 1.0
Estimator = Callable[[Array, Any, dict[str, Any]], Any]


def run_study(
    scenarios: Sequence[Mapping[str, Any]] | pd.DataFrame,
    simulate: Callable[[Array, dict[str, Any]], Any],
    estimators: Mapping[str, Estimator],
    truth: Callable[[dict[str, Any]], Any],
    replicates: int = 1000,
    *,
    seed: int = 0,
    static: Sequence[str] = ("n",),
    checkpoint: str | os.PathLike[str] | None = None,
    check_functions: bool = True,
    memory: int = 2**29,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run a simulation study: bias, mean squared error and coverage, each with its Monte Carlo error.

    A replicate's key comes from the seed, its scenario's values and its number. So the table depends neither
    on the chunks nor on the devices, beyond rounding. An estimate that is not finite counts as failed.

    Args:
        scenarios: One mapping, or one row of a data frame, for each scenario.
        simulate: ``simulate(key, scenario)`` gives one data set, in pure JAX.
        estimators: By name. ``estimator(key, data, scenario)`` gives an estimate, or a tuple (estimate, low,
            high), or a dict of these for several quantities.
        truth: ``truth(scenario)`` gives the true value, or a dict of them by quantity.
        replicates: For each scenario.
        seed: The same seed gives the same table.
        static: Numeric entries that set shapes. The others are traced, so changing them compiles nothing.
        checkpoint: A file in which progress is kept. A second call resumes from it, and can add replicates.
        check_functions: Refuse a checkpoint if the functions no longer reproduce its first replicate.
        memory: The budget in bytes for one chunk on one device.
        chunk: Replicates at once on one device, in place of the budget.
        devices: The default is all of them, on every host under ``jax.distributed``.
        progress: Whether to show a bar. The default is yes on a terminal and in a notebook.

    >>> table = run_study(
    ...     [{"n": 50, "rate": 2.0}],
    ...     lambda key, s: jax.random.exponential(key, (s["n"],)) / s["rate"],
    ...     {"inverse mean": lambda key, times, s: 1 / times.mean()},
    ...     truth=lambda s: s["rate"], replicates=2000)
    >>> bool(abs(table["bias"][0] - 2 / 49) < 3 * table["bias_mcse"][0])
    True
    """
    rows = _scenario_rows(scenarios)
    replicates, seed = (whole_number("replicates", replicates, 1, 2**32 - 1), whole_number("seed", seed, 0, 2**63 - 1))
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("Give at least one estimator, by name: {'name': lambda key, data, scenario: ...}.")
    devices = tuple(jax.devices() if devices is None else devices)
    sizing = whole_number("memory", memory, 1), None if chunk is None else whole_number("chunk", chunk, 1)

    def run_chunk(row: dict[str, Any], first: int) -> dict[tuple[str, str], np.ndarray]:
        fixed = tuple((name, value) for name, value in row.items() if name in static or not _is_number(value))
        numbers = {name: np.float64(value) for name, value in row.items() if name not in dict(fixed)}
        program = _program(simulate, tuple(estimators.items()), fixed, tuple(numbers), devices, *sizing)
        found = program(np.int64(seed), np.uint32(_identity(row)), np.int64(first), numbers)
        return {name: np.asarray(values.addressable_data(0))[: replicates - first] for name, values in found.items()}

    with jax.enable_x64(True):
        opening = run_chunk(rows[0], 0)
        outputs = sorted(opening, key=lambda name: list(estimators).index(name[0]))
        targets = [_targets(truth(dict(row)), outputs) for row in rows]
        study = {"seed": seed, "scenarios": rows, "outputs": [list(name) for name in outputs], "truth": targets}
        probe = [opening[name][0].tolist() for name in outputs]
        tally = checkpoints.resume(checkpoint, study, probe if check_functions else None, replicates)
        saved = -np.inf
        try:
            with progress_bar(replicates * len(rows), " replicates", progress, int(tally.done.sum())) as bar:
                for index, row in enumerate(rows):
                    while (first := int(tally.done[index])) < replicates:
                        found = opening if index == first == 0 else run_chunk(row, first)
                        tally = tally.add(index, np.stack([found[name] for name in outputs]), np.array(targets[index]))
                        bar.update(int(tally.done[index]) - first)
                        if time.monotonic() - saved > _SAVE_SECONDS:
                            checkpoints.write(checkpoint, study, probe, tally)
                            saved = time.monotonic()
        finally:
            checkpoints.write(checkpoint, study, probe, tally)
    return tidy_table(study, tally)


def load_study(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of the replicates that a checkpoint holds so far."""
    stored = checkpoints.read(path)
    return tidy_table(stored["study"], Tally.from_lists(stored))


@lru_cache(maxsize=64)
def _program(
    simulate: Any, estimators: Any, fixed: Any, traced: tuple[str, ...], devices: Any, memory: int, chunk: int | None
) -> Any:
    """The compiled function of one chunk. It gives every host the (estimate, low, high) of each replicate."""

    def compile_for(size: int) -> Any:
        def on_device(seed: Array, scenario_id: Array, first: Array, numbers: dict[str, Array]) -> Any:
            scenario = {**dict(fixed), **numbers}

            def replicate(number: Array) -> dict[tuple[str, str], Array]:
                data_key, key = jax.random.split(
                    jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), scenario_id), number)
                )
                data, found = simulate(data_key, scenario), {}
                for name, estimator in estimators:
                    result = estimator(jax.random.fold_in(key, zlib.crc32(str(name).encode())), data, scenario)
                    for quantity, value in (result if isinstance(result, Mapping) else {"estimate": result}).items():
                        found[name, quantity] = _triple(name, value)
                return found

            own = first + size * jax.lax.axis_index("device") + jnp.arange(size)
            return jax.lax.all_gather(jax.vmap(replicate)(own), "device", tiled=True)

        specs: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
        sharded = jax.shard_map(on_device, mesh=Mesh(np.array(devices), ("device",)), check_vma=False, **specs)
        return (
            jax.jit(sharded)
            .lower(np.int64(0), np.uint32(0), np.int64(0), dict.fromkeys(traced, np.float64(0)))
            .compile(compiler_options())
        )

    size = chunk or _CHUNK
    program = compile_for(size)
    while chunk is None and (need := getattr(program.memory_analysis(), "temp_size_in_bytes", 0)) > memory:
        if size == 1:
            raise InputError(f"One replicate needs {need:,} bytes, which is past the budget. Raise memory.")
        size = max(1, min(size // 2, size * memory // need))
        program = compile_for(size)
    return program


def _triple(name: str, value: Any) -> Array:
    """An estimate with no interval gets the impossible one (inf, -inf), to tell it from a failed interval."""
    parts = [
        jnp.asarray(part, float) for part in (value if isinstance(value, tuple | list) else (value, np.inf, -np.inf))
    ]
    if len(parts) != 3 or any(part.size != 1 for part in parts):
        raise InputError(f"The estimator {name!r} must give one number, or (estimate, low, high), or a dict of these.")
    return jnp.stack([part.reshape(()) for part in parts])


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _scenario_rows(scenarios: Any) -> list[dict[str, Any]]:
    rows = scenarios.to_dict("records") if isinstance(scenarios, pd.DataFrame) else list(scenarios)
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError("Give the scenarios as a list of dicts, or as a data frame with at least one row.")
    rows = [{str(k): v.item() if getattr(v, "shape", None) == () else v for k, v in row.items()} for row in rows]
    for name, value in (item for row in rows for item in row.items()):
        if not (value is None or isinstance(value, str | bool) or (_is_number(value) and value == value)):
            raise InputError(
                f"The scenario entry {name!r} is {value!r}. Use a number, text or a truth value for each entry."
            )
    return rows


def _identity(row: dict[str, Any]) -> int:
    values = {name: float(value) if _is_number(value) else value for name, value in row.items()}
    return zlib.crc32(json.dumps(values, sort_keys=True).encode())


def _targets(true: Any, outputs: list[tuple[str, str]]) -> list[float]:
    missing = [quantity for _, quantity in outputs if isinstance(true, Mapping) and quantity not in true]
    if missing:
        raise InputError(
            f"truth gives no value for the quantity {missing[0]!r}. Add it to the dict that truth returns."
        )
    targets = [np.asarray(true[quantity] if isinstance(true, Mapping) else true, float) for _, quantity in outputs]
    if not all(target.size == 1 and np.isfinite(target).all() for target in targets):
        raise InputError(f"truth gives {true!r}. It must give one finite number for each quantity.")
    return [target.item() for target in targets]
