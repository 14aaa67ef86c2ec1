"""Each replicate's results: in memory, or in one file for each scenario. See docs/formats.md."""

import math
import os
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._errors import InputError, whole_number
from ._tally import scenario_columns
from ._work import COLUMNS, Output

_MOST_IN_MEMORY = 2**28  # bytes
_NUMBER = np.dtype("<f8")
_READ_AT_ONCE = 2**24


class Mark(NamedTuple):
    """How far a scenario's results have been kept, and the CRC-32 of their bytes."""

    replicates: int = 0
    checksum: int = 0


class Kept:
    """The results of the first replicates of each scenario, with axes (replicate, number, column)."""

    def __init__(self, study: dict[str, Any], replicates: int, checkpoint: Any, marks: Sequence[Any] | None) -> None:
        """``marks`` are those that the checkpoint holds. Results that no longer match theirs count as not kept."""
        scenarios = len(study["scenarios"])
        self._shape = (len(study["outputs"]), len(COLUMNS))
        self._row_bytes = math.prod(self._shape) * _NUMBER.itemsize
        self._in_memory = [bytearray() for _ in range(scenarios)]
        self._folder = None
        if checkpoint is not None:
            self._folder = Path(os.path.abspath(os.path.expanduser(checkpoint)) + ".replicates")
        elif scenarios * replicates * self._row_bytes > _MOST_IN_MEMORY:
            self._temporary = tempfile.TemporaryDirectory(prefix="cphazard-")  # it goes when this object does
            self._folder = Path(self._temporary.name)
        claimed = [Mark()] * scenarios if marks is None else [Mark(*mark) for mark in marks]
        self.marks = [mark if self._is_intact(index, mark) else Mark() for index, mark in enumerate(claimed)]
        self.is_damaged = self.marks != claimed

    def _path(self, scenario: int) -> Path:
        assert self._folder is not None
        return self._folder / f"scenario-{scenario}.f8"

    def _is_intact(self, scenario: int, mark: Mark) -> bool:
        left = mark.replicates * self._row_bytes
        checksum = 0
        if left:
            with suppress(OSError), self._path(scenario).open("rb") as file:
                while left and (content := file.read(min(left, _READ_AT_ONCE))):
                    checksum = zlib.crc32(content, checksum)
                    left -= len(content)
        return not left and checksum == mark.checksum

    def add(self, scenario: int, first: int, values: np.ndarray) -> None:
        """Keep the results of the replicates from ``first`` on, as far as they are new."""
        mark = self.marks[scenario]
        content = values[mark.replicates - first :].astype(_NUMBER).tobytes()
        start = mark.replicates * self._row_bytes
        if self._folder is None:
            self._in_memory[scenario][start:] = content
        else:
            try:
                self._folder.mkdir(exist_ok=True)
                with self._path(scenario).open("r+b" if start else "wb") as file:
                    file.seek(start)  # over whatever a killed process wrote after its last checkpoint
                    file.write(content)
            except OSError as error:
                raise InputError(
                    f"Cannot keep the replicates in {str(self._folder)!r}: {error.strerror}. Make room there, or give"
                    " another `checkpoint`."
                ) from None
        self.marks[scenario] = Mark(
            mark.replicates + len(content) // self._row_bytes, zlib.crc32(content, mark.checksum)
        )

    def array(self, scenario: int) -> np.ndarray:
        """All that is kept of one scenario. A file is mapped, and not read."""
        shape = (self.marks[scenario].replicates, *self._shape)
        if self._folder is None or not shape[0]:
            return np.frombuffer(self._in_memory[scenario], _NUMBER, math.prod(shape)).reshape(shape)
        return np.memmap(self._path(scenario), _NUMBER, "r", shape=shape)


class Study:
    """What ``run_study`` and ``load_study`` return with ``keep=True``.

    Attributes:
        table: The table that they return without it.
    """

    def __init__(self, table: pd.DataFrame, study: dict[str, Any], kept: Kept | None) -> None:
        self.table = table
        self._study = study
        self._kept = kept

    def results(self, estimator: str, quantity: str = "estimate", scenario: int = 0) -> dict[str, np.ndarray]:
        """The ``estimate``, ``low``, ``high`` and ``truth`` of one ``estimator``'s ``quantity``, for each replicate.

        Each has axes (replicate, ...). ``scenario`` is the scenario's number, from 0. Only this much is read into
        memory. The ends are NaN where there is no interval.
        """
        array = self._array(whole_number("scenario", scenario, 0, len(self._study["scenarios"]) - 1))
        first = 0
        outputs = [Output(*output) for output in self._study["shapes"]]
        for output in outputs:
            size = math.prod(output.shape)
            if output[:2] == (estimator, quantity):
                return _by_column(array[:, first : first + size].reshape(len(array), *output.shape, len(COLUMNS)))
            first += size
        known = ", ".join(repr(output[:2]) for output in outputs)
        raise InputError(f"The study has no {(estimator, quantity)!r}. Give one of: {known}.")

    def frame(self) -> pd.DataFrame:
        """All the results, with one row for each scenario, replicate, estimator and quantity."""
        estimators, quantities = zip(*self._study["outputs"], strict=True)
        frames = []
        for index, scenario in enumerate(self._study["scenarios"]):
            array = self._array(index)
            results = {
                "replicate": np.repeat(np.arange(len(array)), len(estimators)),
                "estimator": estimators * len(array),
                "quantity": quantities * len(array),
                **_by_column(array.reshape(-1, len(COLUMNS))),
            }
            frames.append(pd.DataFrame({**scenario_columns(scenario, results), **results}))
        return pd.concat(frames, ignore_index=True)

    def _array(self, scenario: int) -> np.ndarray:
        if self._kept is None:
            raise InputError("With a checkpoint only the first process holds the replicates. Ask for them there.")
        return self._kept.array(scenario)


def _by_column(values: np.ndarray) -> dict[str, np.ndarray]:
    columns = {name: np.array(values[..., index]) for index, name in enumerate(COLUMNS)}
    has_no_interval = np.isposinf(columns["low"]) & np.isneginf(columns["high"])
    for name in ("low", "high"):
        columns[name][has_no_interval] = np.nan
    return columns
