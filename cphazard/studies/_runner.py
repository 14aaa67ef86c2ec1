"""Replicates over scenarios, in chunks, over every device and host."""

import json
import os
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..data._errors import InputError, whole_number
from ..runtime._progress import showing, task
from . import _checkpoint as checkpoints
from ._programs import Work, identity, program
from ._tally import Tally, tidy_table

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
        check_functions: Refuse a checkpoint that other functions wrote, unless these give the same numbers.
        memory: The budget in bytes for one chunk on one device.
        chunk: Replicates at once on one device, in place of the budget.
        devices: The default is all of them, on every host under ``jax.distributed``.
        progress: Whether to show it after two seconds. The default is yes on a terminal and in a notebook.

    >>> table = run_study(
    ...     [{"n": 50, "rate": 2.0}],
    ...     lambda key, s: jax.random.exponential(key, (s["n"],)) / s["rate"],
    ...     {"inverse mean": lambda key, times, s: 1 / times.mean()},
    ...     truth=lambda s: s["rate"], replicates=2000)
    >>> bool(abs(table["bias"][0] - 2 / 49) < 3 * table["bias_mcse"][0])
    True
    """
    rows = _scenario_rows(scenarios)
    replicates = whole_number("replicates", replicates, 1, 2**32 - 1)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("Give at least one estimator, by name: {'name': lambda key, data, scenario: ...}.")
    devices = tuple(jax.devices() if devices is None else devices)
    sizing = whole_number("memory", memory, 1), None if chunk is None else whole_number("chunk", chunk, 1)

    works = [_work(simulate, estimators, row, static) for row in rows]

    def run_chunk(index: int, first: int, stop: int) -> dict[tuple[str, str], np.ndarray]:
        numbers = {name: np.float64(rows[index][name]) for name in works[index].traced}
        compiled = program(works[index], devices, *sizing, known["programs"])
        found = compiled(np.int64(seed), np.uint32(_identity(rows[index])), np.int64(first), numbers)
        jax.block_until_ready(found)
        return {name: np.asarray(values.addressable_data(0))[: stop - first] for name, values in found.items()}

    def advance(tally: Tally, index: int, stop: int) -> Iterator[Tally]:
        while (first := int(tally.done[index])) < stop:
            found = opening if index == first == 0 else run_chunk(index, first, stop)
            values = np.stack([found[name][: stop - first] for name in outputs])
            tally = tally.add(index, values, np.array(targets[index]))
            yield tally

    with jax.enable_x64(True), showing(progress):
        known = identity(works)
        opening = run_chunk(0, 0, replicates)
        outputs = sorted(opening, key=lambda name: list(estimators).index(name[0]))
        targets = [_targets(truth(dict(row)), outputs) for row in rows]
        study = {"seed": seed, "scenarios": rows, "outputs": [list(name) for name in outputs], "truth": targets}
        probe = [opening[name][0].tolist() for name in outputs]
        functions = checkpoints.Functions(probe, known, partial(advance, Tally.empty(study)))
        tally = checkpoints.resume(checkpoint, study, functions if check_functions else None, replicates)
        saved = -np.inf
        try:
            with task(f"{replicates * len(rows):,} replicates") as shown:
                for index in range(len(rows)):
                    for more in advance(tally, index, replicates):
                        tally = more
                        shown.shares[0] = float(np.minimum(more.done / replicates, 1.0).mean())
                        if time.monotonic() - saved > _SAVE_SECONDS:
                            checkpoints.write(checkpoint, study, functions, tally)
                            saved = time.monotonic()
        finally:
            checkpoints.write(checkpoint, study, functions, tally)
    return tidy_table(study, tally)


def load_study(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of the replicates that a checkpoint holds so far."""
    stored = checkpoints.read(path)
    return tidy_table(stored["study"], Tally.from_lists(stored))


def _work(simulate: Any, estimators: Mapping[str, Estimator], row: dict[str, Any], static: Sequence[str]) -> Work:
    fixed = {name: value for name, value in row.items() if name in static or not _is_number(value)}
    return Work(
        simulate, tuple(estimators.items()), tuple(fixed.items()), tuple(entry for entry in row if entry not in fixed)
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _plain(value: Any) -> Any:
    """A NumPy or JAX scalar as Python's own; anything else as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def _scenario_rows(scenarios: Any) -> list[dict[str, Any]]:
    rows = scenarios.to_dict("records") if isinstance(scenarios, pd.DataFrame) else list(scenarios)
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError("Give the scenarios as a list of dicts, or as a data frame with at least one row.")
    rows = [{str(name): _plain(value) for name, value in row.items()} for row in rows]
    for name, value in (item for row in rows for item in row.items()):
        if not (value is None or isinstance(value, str | bool) or (_is_number(value) and value == value)):
            raise InputError(
                f"The scenario entry {name!r} is {value!r}. Use a number, text or a truth value for each entry."
            )
    return rows


def _identity(row: dict[str, Any]) -> int:
    """A number for the scenario's values, which goes into its replicates' keys."""
    values = {name: float(value) if _is_number(value) else value for name, value in row.items()}
    return zlib.crc32(json.dumps(values, sort_keys=True).encode())


def _targets(true: Any, outputs: list[tuple[str, str]]) -> list[float]:
    """The true value of each output."""
    missing = [quantity for _, quantity in outputs if isinstance(true, Mapping) and quantity not in true]
    if missing:
        raise InputError(
            f"truth gives no value for the quantity {missing[0]!r}. Add it to the dict that truth returns."
        )
    targets = [np.asarray(true[quantity] if isinstance(true, Mapping) else true, float) for _, quantity in outputs]
    if not all(target.size == 1 and np.isfinite(target).all() for target in targets):
        raise InputError(f"truth gives {true!r}. It must give one finite number for each quantity.")
    return [target.item() for target in targets]
