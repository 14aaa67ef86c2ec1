"""Compiled programs on disk, ready to run. An entry that is damaged, stale or unwritable costs only time."""

import builtins
import dataclasses
import hashlib
import logging
import os
import platform
import re
import sys
import uuid
import zlib
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any

import jax

from ..data._errors import InputError

_MEGABYTES = 256
_DIGEST = 32  # bytes of the checksum that opens an entry
_SLOW_SECONDS = 5.0  # of waiting for the compiler, after which the cache is worth a word
_folder: Path | None = None
_is_known = False  # to the user, who has chosen for or against it, or has been told of it
_seconds_compiling = 0.0


def use_cache(folder: str | os.PathLike[str] | bool | None = None) -> Path | None:
    """Keep the programs that ``fit``, its answers and ``run_study`` compile on disk, so that later ones start at once.

    It is the cache of the command, and changes none of JAX's settings. An entry is machine code, so a folder that
    other users can write to is passed over.

    Args:
        folder: The default is ``CPHAZARD_CACHE``, or else ``cphazard`` in the user's cache folder. ``False`` or
            ``"off"`` stops using the cache.

    Returns:
        The folder in use, or None.
    """
    global _folder, _is_known
    _folder = None
    _is_known = True
    if folder is None or folder is True:
        import platformdirs

        folder = os.environ.get("CPHAZARD_CACHE") or platformdirs.user_cache_dir("cphazard")
    if folder is False or folder == "off":
        return None
    path = Path(os.path.abspath(os.path.expanduser(folder)))
    limit = os.environ.get("CPHAZARD_CACHE_MB", f"{_MEGABYTES}")
    if not limit.isdecimal():
        raise InputError(f"CPHAZARD_CACHE_MB is {limit!r}. Set it to a whole number, or unset it.")
    with suppress(OSError):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not hasattr(os, "getuid") or not path.stat().st_mode & 0o002:
            software()  # now, so that it is that of the code which has been imported
            prune(path, int(limit) * 2**20)
            _folder = path
    return _folder


def count_compiling(seconds: float) -> None:
    global _seconds_compiling
    _seconds_compiling += seconds


def mention_cache() -> None:
    """Tell a user who has waited long for the compiler that there is a cache; once in a process."""
    global _is_known
    has_chosen = os.environ.get("CPHAZARD_CACHE") == "off" or jax.config.values["jax_compilation_cache_dir"]
    if _is_known or has_chosen or _seconds_compiling < _SLOW_SECONDS:
        return
    _is_known = True
    logging.getLogger("cphazard").warning(
        "cphazard: compiling took %.0f s. Call cphazard.use_cache() first to keep the programs on disk for the next"
        " time, or cphazard.use_cache(False) to be rid of this note.",
        _seconds_compiling,
    )


def prune(folder: Path, limit: int) -> None:
    """Remove the entries that were used longest ago, and no other file, until the rest fit into ``limit`` bytes."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):
            if re.search(r"-[0-9a-f]{64}-cache$", path.name):
                facts = path.stat()
                entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with suppress(OSError):
                path.unlink()


def in_use() -> bool:
    return _folder is not None


@cache
def software() -> str:
    """A digest of this package's source, and of the versions of the libraries that it traces."""
    digest = hashlib.sha256()
    for name in ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax"):
        digest.update(version(name).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _machine() -> str:
    """What machine code depends on. A home folder may be shared by several kinds of processor."""
    features = platform.node()
    with suppress(OSError), open("/proc/cpuinfo") as info:
        features = next((line for line in info if line.startswith(("flags", "Features"))), features)
    devices = [(device.device_kind, device.client.platform_version) for device in jax.local_devices()[:1]]
    return repr((sys.version, platform.machine(), features, devices, os.environ.get("XLA_FLAGS")))


class Nameless(Exception):
    """The value is not the same thing in another process, as a function of the user's is not."""


def _known_by_name(value: type | FunctionType) -> bool:
    """Whether its name leads to code of ours or of Python's.

    A closure or a lambda is more than its name, and what ``exec`` made has no module, or claims one that lacks it.
    """
    module = value.__module__ or ""
    if module == "builtins":
        return value is type(None) or getattr(builtins, value.__qualname__, None) is value
    return module.partition(".")[0] == "cphazard" and "<" not in value.__qualname__


def spelled(value: Any) -> str:
    """Text that is equal in two processes only if the values are."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return spelled((value.node_data(), value.children()))
    if isinstance(value, jax.Device):
        return f"{value.platform} {value.id} {value.device_kind}"
    if isinstance(value, type | FunctionType):
        if _known_by_name(value):
            return f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, tuple | list):
        return f"{spelled(type(value))}({', '.join(map(spelled, value))})"
    elif dataclasses.is_dataclass(value):
        return spelled((type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))))
    raise Nameless


def entry(name: str, description: str) -> Path | None:
    """The path of the entry for a program with this description."""
    digest = hashlib.sha256("\n".join([software(), _machine(), description]).encode()).hexdigest()
    return _folder and _folder / f"{name.strip('_<>')}-{digest}-cache"


def _checksum(path: Path, packed: bytes) -> bytes:
    """The checksum of an entry. Its name counts, so that an entry under another's name is damaged too."""
    return hashlib.sha256(path.name.encode() + packed).digest()


def read(path: Path) -> bytes | None:
    """The content of an entry; None if it is missing or damaged, or if another user could have written it."""
    with suppress(OSError, zlib.error), path.open("rb") as file:
        facts = os.fstat(file.fileno())
        checksum = file.read(_DIGEST)
        packed = file.read()
        is_trusted = not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)
        if is_trusted and checksum == _checksum(path, packed):
            with suppress(OSError):
                os.utime(path)
            return zlib.decompress(packed)
    return None


def write(path: Path, content: bytes) -> None:
    """Store an entry, if that is possible.

    The temporary file has the name of an entry, so that one which a killed process leaves is pruned in time.
    """
    packed = zlib.compress(content, 1)
    temporary = path.with_name(f".{uuid.uuid4().hex}-{path.name}")
    with suppress(OSError):
        try:
            flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY | getattr(os, "O_BINARY", 0)
            with open(os.open(temporary, flags, 0o600), "wb") as file:
                file.write(_checksum(path, packed) + packed)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
