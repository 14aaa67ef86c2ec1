"""The state file of a monitor: a NumPy archive with a header in JSON. docs/formats.md describes it."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data._atomic import write_atomically
from ..data._errors import InputError
from ..data._labels import Season, as_tuples
from ._history import History
from ._observed import Reading
from ._running import Worked, nothing_worked

FORMAT = 1
_KIND = "cphazard monitor state"
_METHOD = 1  # raise it when the statistic or its limits change: older states are then worked out again


class Stored(NamedTuple):
    stated: dict[str, Any]  # the arguments of ``monitor``
    reading: Reading
    season: Season | None
    restarts: tuple[tuple[str, float], ...]  # a label, and the end of the last period before it began anew
    history: History
    worked: Worked


def write_state(path: str | os.PathLike[str], stored: Stored) -> None:
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "method": _METHOD,
        "monitor": stored.stated,
        "reading": stored.reading._asdict(),
        "season": stored.season,
        "restarts": stored.restarts,
        "labels": stored.history.labels,
    }
    arrays: dict[str, Any] = {name: getattr(stored.history, name) for name in History._fields[1:]}
    arrays |= {f"worked_{place}": leaf for place, leaf in enumerate(jax.tree.leaves(stored.worked))}
    content = io.BytesIO()
    np.savez_compressed(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    write_atomically(path, content.getbuffer())


def read_state(path: str | os.PathLike[str] | None) -> Stored | None:
    """None if there is no such file yet."""
    if path is None or not Path(path).expanduser().exists():
        return None
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            arrays = {name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()}
        header = json.loads(arrays["header"].tobytes())
        if header["kind"] != _KIND:
            raise ValueError
        if header["format"] <= FORMAT:
            return _stored(header, arrays)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{str(path)!r} is not the state of a monitor, or it is damaged. It was left as it is. Give another path"
            " as `state`, and the whole file is worked through again."
        ) from None
    raise InputError(f"{str(path)!r} was written by a later cphazard, in format {header['format']}. Upgrade.")


def _stored(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    history = History(tuple(header["labels"]), *(arrays[name] for name in History._fields[1:]))
    worked = nothing_worked(0)
    if header["method"] == _METHOD:
        structure: Any = jax.tree.structure(worked)
        worked = structure.unflatten([arrays[f"worked_{place}"] for place in range(structure.num_leaves)])
    season = header["season"] and Season(*as_tuples(header["season"]))
    return Stored(
        header["monitor"], Reading(**header["reading"]), season, as_tuples(header["restarts"]), history, worked
    )
