"""Replicates over scenarios, in chunks, over every device and host."""

import hashlib
import json
import os
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..data._errors import InputError, whole_number
from ..runtime._disk_cache import software
from ..runtime._progress import showing, task
from . import _checkpoint as checkpoints
from ._hosts import from_first_host
from ._kept import Kept, Study
from ._programs import Sizing, program, sizing, start_compiling
from ._tally import Tally, tidy_table
from ._work import Traced, Work, traced, true_value

_SAVE_SECONDS = 1.0
Estimator = Callable[[Array, Any, dict[str, Any]], Any]


def run_study(
    scenarios: Sequence[Mapping[str, Any]] | pd.DataFrame,
    simulate: Callable[[Array, dict[str, Any]], Any],
    estimators: Mapping[str, Estimator],
    truth: Callable[[dict[str, Any]], Any] | None = None,
    replicates: int = 1000,
    *,
    seed: int = 0,
    static: Sequence[str] = ("n",),
    checkpoint: str | os.PathLike[str] | None = None,
    check_functions: bool = True,
    keep: bool = False,
    memory: int | None = None,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Run a simulation study: bias, mean squared error and coverage, each with its Monte Carlo error.

    A replicate's key comes from the seed, its scenario's values and its number. So the table depends neither
    on the chunks nor on the devices, beyond rounding. An estimate that is not finite counts as failed.

    Args:
        scenarios: One mapping, or one row of a data frame, for each scenario.
        simulate: ``simulate(key, scenario)`` gives one data set, in pure JAX.
        estimators: By name. ``estimator(key, data, scenario)`` gives an estimate, or a tuple (estimate, low,
            high), or a dict of these for several quantities. An estimate may be an array, such as a whole curve, and
            each of its numbers then gets a row.
        truth: ``truth(scenario)`` gives the true value, or a dict of them by quantity. Without it the truth differs by
            replicate, and ``simulate`` gives the pair (data, truth).
        replicates: For each scenario.
        seed: The same seed gives the same table.
        static: Numeric entries that set shapes. The others are traced, so changing them compiles nothing.
        checkpoint: A file in which progress is kept. A second call resumes from it, and can add replicates.
        check_functions: Refuse a checkpoint that other functions wrote, unless these give the same numbers.
        keep: Keep each replicate's results too, and return a ``Study``. They lie in a folder beside the checkpoint;
            without one, in memory, or past 256 MB in a temporary folder.
        memory: The budget in bytes for one chunk on one device. The default is up to half of an accelerator's free
            memory, and 512 MB on a CPU.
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
    memory = None if memory is None else whole_number("memory", memory, 1)
    chunk = None if chunk is None else whole_number("chunk", chunk, 1)

    with jax.enable_x64(True), showing(progress):
        sizes = sizing(devices, replicates, memory, chunk)
        is_fresh = checkpoint is None or not os.path.exists(os.path.expanduser(checkpoint))
        works = [_work(simulate, estimators, row, static, truth is None) for row in rows]
        known = {}
        for work in dict.fromkeys(works):  # each compiles while the next is traced
            known[work] = traced(work)
            if is_fresh:
                start_compiling(known[work], devices, sizes)
        job = _job(rows, [known[work] for work in works], truth, seed, devices, sizes)
        opening = job.chunk(0, 0, replicates)
        functions = checkpoints.Functions(opening[0, :, :3].tolist(), job.identity, partial(_replayed, job))
        tally, marks = checkpoints.resume(checkpoint, job.study, functions if check_functions else None, replicates)

        kept = None
        firsts = tally.done
        if keep:
            if checkpoint is None or jax.process_index() == 0:
                kept = Kept(job.study, replicates, checkpoint, marks)
            firsts = np.minimum(firsts, _kept_so_far(kept, tally))
        for index in np.flatnonzero(firsts < replicates).tolist():
            start_compiling(job.works[index], devices, sizes)

        def save() -> None:
            checkpoints.write(checkpoint, job.study, functions, tally, marks if kept is None else kept.marks)

        saved = -np.inf
        try:
            with task(f"{replicates * len(rows):,} replicates") as shown:
                for index, start in enumerate(firsts.tolist()):
                    for first, values in job.chunks(index, start, replicates, opening):
                        if kept is not None:
                            kept.add(index, first, values)
                        tally = tally.add(index, values[tally.done[index] - first :])
                        shown.shares[0] = float(tally.done.mean() / replicates)
                        if time.monotonic() - saved > _SAVE_SECONDS:
                            save()
                            saved = time.monotonic()
        finally:
            save()
    table = tidy_table(job.study, tally)
    return Study(table, job.study, kept) if keep else table


def load_study(path: str | os.PathLike[str], keep: bool = False) -> Any:
    """The table of the replicates that a checkpoint holds so far; or with ``keep``, a ``Study`` of those it kept."""
    stored = checkpoints.read(path)
    table = tidy_table(stored["study"], Tally.from_lists(stored))
    if not keep:
        return table
    remedy = "Run the study again with `keep=True` and this checkpoint, which makes them anew."
    if stored.get("kept") is None:
        raise InputError(f"{str(path)!r} holds only sums, and not each replicate's results. {remedy}")
    kept = Kept(stored["study"], 0, path, stored["kept"])
    if kept.is_damaged:
        raise InputError(f"The replicates' results beside {str(path)!r} are missing or damaged. {remedy}")
    return Study(table, stored["study"], kept)


class _Job(NamedTuple):
    """A study as it is run: what a checkpoint says of it, and the traced work of each scenario."""

    study: dict[str, Any]
    works: list[Traced]
    devices: tuple[Any, ...]
    sizes: Sizing

    @property
    def identity(self) -> dict[str, str]:
        """Digests of the functions, and of the software that traced them."""
        programs = hashlib.sha256("".join(work.digest for work in self.works).encode())
        return {"programs": programs.hexdigest(), "software": jax.default_backend() + software()}

    def chunk(self, index: int, first: int, stop: int) -> np.ndarray:
        """The results of one chunk of a scenario, with axes (replicate, output, column)."""
        work = self.works[index]
        row = self.study["scenarios"][index]
        numbers = {name: np.float64(row[name]) for name in work.work.traced}
        compiled = program(work, self.devices, self.sizes)
        found = compiled(np.int64(self.study["seed"]), np.uint32(_identity(row)), np.int64(first), numbers)
        values = np.asarray(jax.block_until_ready(found).addressable_data(0))[: stop - first]
        if self.study["truth"] is None:
            return values
        return np.dstack([values, np.broadcast_to(self.study["truth"][index], values.shape[:2])])

    def chunks(self, index: int, first: int, stop: int, opening: Any = None) -> Iterator[tuple[int, np.ndarray]]:
        """The number of the first replicate of each chunk, and its results. ``opening`` is the study's first chunk."""
        while first < stop:
            values = opening if opening is not None and index == first == 0 else self.chunk(index, first, stop)
            yield first, values
            first += len(values)


def _job(rows: list[dict[str, Any]], works: list[Traced], truth: Any, seed: int, devices: Any, sizes: Sizing) -> _Job:
    outputs = works[0].outputs
    if any(work.outputs != outputs for work in works):
        raise InputError(
            "The estimators give other quantities, or other shapes, in some scenarios. Give the same in all, or run"
            " them as separate studies."
        )

    def targets(row: dict[str, Any]) -> list[float]:
        true = truth(dict(row))
        values = np.concatenate([true_value(true, output.quantity, output.shape, np).ravel() for output in outputs])
        if not np.isfinite(values).all():
            raise InputError(f"truth gives {true!r}. It must give one finite number for each quantity.")
        return values.tolist()

    study = {
        "seed": seed,
        "scenarios": rows,
        "outputs": [[output.estimator, element] for output in outputs for element in output.elements],
        "shapes": [[output.estimator, output.quantity, list(output.shape)] for output in outputs],
        "truth": None if truth is None else list(map(targets, rows)),
    }
    return _Job(study, works, devices, sizes)


def _replayed(job: _Job, index: int, stop: int) -> Iterator[Tally]:
    """The tally after each chunk, of one scenario run again from its start."""
    tally = Tally.empty(job.study)
    for _, values in job.chunks(index, 0, stop):
        tally = tally.add(index, values)
        yield tally


def _kept_so_far(kept: Kept | None, tally: Tally) -> np.ndarray:
    """For each scenario, how many replicates' results the first host has. The others that are done are run again."""
    counts = 0 * tally.done if kept is None else np.array([mark.replicates for mark in kept.marks])
    if kept is not None and (lacking := np.maximum(tally.done - counts, 0).sum()):
        cause = "are missing or damaged" if kept.is_damaged else "were not kept"
        print(f"The results of {lacking:,} replicates {cause}, so those are run again.", file=sys.stderr)
    return np.array(from_first_host(counts))


def _work(
    simulate: Any, estimators: Mapping[str, Estimator], row: dict[str, Any], static: Sequence[str], draws_truth: bool
) -> Work:
    fixed = {name: value for name, value in row.items() if name in static or not _is_number(value)}
    others = tuple(entry for entry in row if entry not in fixed)
    return Work(simulate, tuple(estimators.items()), tuple(fixed.items()), others, draws_truth)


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
