"""A study's checkpoint: one JSON file with a format version and a checksum. See docs/formats.md.

Across hosts only the first process touches the file, so no shared file system is needed.
"""

import hashlib
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data._atomic import write_atomically
from ..data._errors import InputError, too_new
from ..data._warnings import Code, warn
from ._hosts import from_first_host
from ._tally import Tally

FORMAT = "cphazard study"
VERSION = 3
_CONTENT = ("study", "probe", "done", "sums", "identity", "kept")  # identity is from version 2, and kept from 3
_REPLAY_SECONDS = 10.0


class Functions(NamedTuple):
    """What is known of a study's functions."""

    probe: Any  # the results of the first replicate
    identity: dict[str, str]  # digests of the lowered programs, and of the software that lowered them
    replay: Callable[[int, int], Iterator[Tally]]  # of a scenario and a number of replicates: the tally so far


def write(path: Any, study: dict[str, Any], functions: Functions, tally: Tally, marks: Any) -> None:
    """``marks`` say how far each scenario's replicates have been kept, or are None."""
    if path is None or jax.process_index() != 0:
        return
    values = (
        study,
        functions.probe,
        tally.done.tolist(),
        tally.sums.tolist(),
        functions.identity,
        marks and list(map(list, marks)),
    )
    content = dict(zip(_CONTENT, values, strict=True))
    stored = {"format": FORMAT, "format_version": VERSION, "checksum": _checksum(content), **content}
    write_atomically(path, json.dumps(_spelled_out(stored), allow_nan=False).encode())


def _spelled_out(value: Any) -> Any:
    """The value with NaN and infinity as text, since JSON has neither."""
    if isinstance(value, dict):
        return {name: _spelled_out(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_spelled_out, value))
    return {"$float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value


def read(path: Any) -> dict[str, Any]:
    """The content of a checkpoint, after checking its version and its checksum."""
    try:
        stored = json.loads(
            Path(path).expanduser().read_bytes(),
            object_hook=lambda entry: float(entry["$float"]) if "$float" in entry else entry,
        )
        if stored["format"] == FORMAT and stored["format_version"] > VERSION:
            raise too_new(path, stored["format_version"], VERSION)
        if _checksum({name: stored[name] for name in _CONTENT if name in stored}) == stored["checksum"]:
            return stored
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(
        f"{str(path)!r} is damaged, or is not a study checkpoint. It was left as it is; give another path."
    )


def resume(path: Any, study: dict[str, Any], functions: Functions | None, replicates: int) -> tuple[Tally, Any]:
    """The checkpoint's tally, on every host, or an empty one; and on the first host its marks of what was kept.

    Without ``functions`` those are not checked.
    """
    tally = Tally.empty(study)
    marks = None
    refusal = None
    same_program = True
    same_software = True
    if path is not None and jax.process_index() == 0 and os.path.exists(os.path.expanduser(path)):
        try:
            stored = _matching(path, study, functions and functions.probe, replicates)
            tally = Tally.from_lists(stored)
            marks = stored.get("kept")
            present = {} if functions is None else functions.identity
            earlier = stored.get("identity", {})
            same_program = earlier.get("programs") == present.get("programs")
            same_software = earlier.get("software") == present.get("software")
        except InputError as error:
            refusal = error
    tally, refused, same_program, same_software = from_first_host(
        (tally, refusal is not None, same_program, same_software)
    )
    if refused:
        raise refusal or InputError("The first process refused the checkpoint. See its message.")
    tally = Tally(np.array(tally.done), np.array(tally.sums))
    if functions is not None and not same_program:
        _check_by_replay(path, tally, functions, bool(same_software))
    if tally.done.any() and jax.process_index() == 0:
        total = replicates * tally.done.size
        print(
            f"Resuming the study in {str(path)!r}: {tally.done.sum():,} of {total:,} replicates are done.",
            file=sys.stderr,
        )
    return tally, marks


def _check_by_replay(path: Any, tally: Tally, functions: Functions, same_software: bool) -> None:
    """Refuse other functions, unless they give the same numbers.

    That is settled by running them, as far as is quick.
    """
    started = time.monotonic()
    for index in np.flatnonzero(tally.done).tolist():
        for again in functions.replay(index, int(tally.done[index])):
            whole = again.done[index] == tally.done[index]
            if whole and not np.allclose(again.sums[index], tally.sums[index], rtol=1e-6, atol=1e-300, equal_nan=True):
                raise _other_functions(path, "its sums are not what these functions give")
            finished = whole and not tally.done[index + 1 :].any()
            if not finished and from_first_host(time.monotonic() - started > _REPLAY_SECONDS):
                if same_software:
                    raise _other_functions(path, "the functions have been edited")
                message = (
                    f"{str(path)!r} was written with other software, so its functions could be compared with these on"
                    " the first replicates only. If you have edited them, give another path."
                )
                warn(Code.CHECKPOINT_UNCHECKED, message, stacklevel=4)
                return


def _other_functions(path: Any, cause: str) -> InputError:
    return InputError(
        f"{str(path)!r} is the checkpoint of a different study: {cause}. Give another path; or, if only the hardware, a"
        " library, the release of cphazard or the wording of the code changed, check_functions=False."
    )


def _matching(path: Any, study: dict[str, Any], probe: Any, replicates: int) -> dict[str, Any]:
    """The content of a checkpoint, refused if it is that of another study."""
    stored = read(path)
    other = stored["study"]
    start = f"{str(path)!r} is the checkpoint of a different study"
    for name, what in (("seed", "seed differs"), ("scenarios", "scenarios differ"), ("outputs", "estimators differ")):
        if other[name] != study[name]:
            raise InputError(f"{start}: the {what}. It was left as it is; give another path.")
    truths = other["truth"], study["truth"]
    if truths != (None, None) and (None in truths or not np.allclose(*truths, rtol=1e-9, atol=0)):
        raise InputError(f"{start}: the true values differ. It was left as it is; give another path.")
    if probe is not None and not np.allclose(stored["probe"], probe, rtol=1e-6, atol=0, equal_nan=True):
        raise _other_functions(path, "its first replicate is not what these functions give")
    if max(stored["done"]) > replicates:
        raise InputError(
            f"{str(path)!r} already holds {max(stored['done']):,} replicates. Ask for at least as many, or give"
            " another path."
        )
    return stored


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
