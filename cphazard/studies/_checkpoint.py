"""A study's checkpoint: one JSON file with a format version and a checksum. See docs/formats.md.

Across hosts only the first process touches the file, so no shared file system is needed.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..data._atomic import atomic_path
from ..data._errors import InputError
from ._tally import Tally

FORMAT = "cphazard study"
VERSION = 1


def write(path: Any, study: dict[str, Any], probe: Any, tally: Tally) -> None:
    if path is None or jax.process_index() != 0:
        return
    content = {"study": study, "probe": probe, "done": tally.done.tolist(), "sums": tally.sums.tolist()}
    with atomic_path(path) as temporary:
        temporary.write_text(
            json.dumps({"format": FORMAT, "format_version": VERSION, "checksum": _checksum(content), **content})
        )


def read(path: Any) -> dict[str, Any]:
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
        if stored["format"] == FORMAT and stored["format_version"] > VERSION:
            raise InputError(
                f"{str(path)!r} has format version {stored['format_version']}, and this cphazard reads up to"
                f" {VERSION}. Upgrade cphazard."
            )
        if _checksum({name: stored[name] for name in ("study", "probe", "done", "sums")}) == stored["checksum"]:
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


def resume(path: Any, study: dict[str, Any], probe: Any, replicates: int) -> Tally:
    """What the checkpoint holds, the same on every host; or an empty tally if there is none."""
    tally, refusal = Tally.empty(study), None
    if path is not None and jax.process_index() == 0 and os.path.exists(os.path.expanduser(path)):
        try:
            tally = _matching(path, study, probe, replicates)
        except InputError as error:
            refusal = error
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import broadcast_one_to_all

        tally, refused = broadcast_one_to_all((tally, np.int32(refusal is not None)))
        refusal = refusal or (
            InputError("The first process refused the checkpoint. See its message.") if refused else None
        )
    if refusal is not None:
        raise refusal
    return Tally(np.array(tally.done), np.array(tally.sums))


def _matching(path: Any, study: dict[str, Any], probe: Any, replicates: int) -> Tally:
    stored = read(path)
    other, start = stored["study"], f"{str(path)!r} is the checkpoint of a different study"
    for name, what in (("seed", "seed differs"), ("scenarios", "scenarios differ"), ("outputs", "estimators differ")):
        if other[name] != study[name]:
            raise InputError(f"{start}: the {what}. It was left as it is; give another path.")
    if not np.allclose(other["truth"], study["truth"], rtol=1e-9, atol=0):
        raise InputError(f"{start}: the true values differ. It was left as it is; give another path.")
    if probe is not None and not np.allclose(stored["probe"], probe, rtol=1e-6, atol=0, equal_nan=True):
        raise InputError(
            f"{start}: its first replicate is not what these functions give. Give another path; or, if only the"
            " hardware or a library changed, check_functions=False."
        )
    if max(stored["done"]) > replicates:
        raise InputError(
            f"{str(path)!r} already holds {max(stored['done']):,} replicates. Ask for at least as many, or give"
            " another path."
        )
    return Tally.from_lists(stored)


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
