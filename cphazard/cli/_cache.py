"""The command's cache of compiled programs. JAX itself neither replaces a damaged entry nor removes an old one."""

import contextlib
import glob
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import cphazard as cph

_MEGABYTES = 256
_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def use_cache() -> None:
    import jax
    import platformdirs

    given = os.environ.get("CPHAZARD_CACHE") or platformdirs.user_cache_dir("cphazard")
    if given == "off" or jax.config.values["jax_compilation_cache_dir"]:
        return
    folder, limit = Path(os.path.expanduser(given)), os.environ.get("CPHAZARD_CACHE_MB", str(_MEGABYTES))
    if not limit.isdecimal():
        raise cph.InputError(f"CPHAZARD_CACHE_MB is {limit!r}. Set it to a whole number, or unset it.")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.path.isdir(folder):
        prune(folder, int(limit) * 2**20)
        _replace_damaged(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def prune(folder: Path, limit: int) -> None:
    """Remove the entries that were used longest ago, and no other file, until the rest fit into ``limit`` bytes."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            if re.search(r"-[0-9a-f]{64}-cache$", path.name):
                facts = path.stat()
                entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _replace_damaged(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and then compiles. With the entry gone, it stores the result."""
    show = warnings.showwarning

    def repair(message: Any, *others: Any, **more: Any) -> None:
        if not (found := re.match(_TROUBLE, str(message))):
            show(message, *others, **more)
        elif found[1] == "reading":
            named = list(folder.glob(f"{glob.escape(found[2])}-*-cache"))
            for path in [path for path in named if not _unpacks(path)] or named:
                with contextlib.suppress(OSError):
                    path.unlink()

    warnings.filterwarnings("always", _TROUBLE)
    warnings.showwarning = repair


def _unpacks(path: Path) -> bool:
    """The warning names the function only, and its other entries are worth keeping."""
    try:
        return bool(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        return False
