"""Writing a file so that a reader, or a crash, sees the old one or the new one and never a part."""

import errno
import os
import re
import stat
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

from ._errors import InputError

_WINDOWS = sys.platform == "win32"
_TEMPORARY = re.compile(r"\.cphazard-[0-9a-f]{32}\.tmp")
_SECONDS_TO_LOCK = 60.0  # more than any writer needs between making its temporary file and locking it
_WAITS = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds, for a virus scanner or an indexer to let go of a file on Windows
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None))


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write a temporary file beside ``path``, which then replaces it and takes its permissions."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.with_name(f".cphazard-{uuid.uuid4().hex}.tmp")
    old = None
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {str(path)!r}: it is not a regular file. Give the path of a file.")
        old = target.stat() if target.exists() else None
        _clear_leftovers(target.parent)

        # While it is written, a file that replaces another is private.
        flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY | getattr(os, "O_BINARY", 0)
        with open(os.open(temporary, flags, 0o666 if old is None else 0o600), "wb") as file:
            with suppress(OSError):  # some file systems have no locks
                _lock(file.fileno())
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if _WINDOWS:  # it cannot rename an open file, and a new file takes the rights of its folder
                file.close()
            elif old is not None:
                _take_over(temporary, old)
            _replace(temporary, target)
        _sync(target.parent)
    except OSError as error:
        raise InputError(_explained(path, error, had_file=old is not None)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _explained(path: str | os.PathLike[str], error: OSError, had_file: bool) -> str:
    cause = os.strerror(error.errno) if error.errno else error
    if error.errno in _NO_ROOM:
        remedy = "Make room, or give a path on another disk."
    elif _WINDOWS and had_file and isinstance(error, PermissionError):
        remedy = "Close the program that has it open, make it writable, or give another path."
    else:
        remedy = "Give a path in a folder that can be written."
    return f"Cannot write {str(path)!r}: {cause}.{' The old file is unchanged.' * had_file} {remedy}"


def _lock(handle: int) -> None:
    """Hold the file until it is closed or the process dies. Raises ``OSError`` if another holds it."""
    if not _WINDOWS:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_leftovers(folder: Path) -> None:
    """Remove the temporary files of writers that were killed: those that nobody holds.

    Windows has no such locks, but refuses to remove a file that is open.
    """
    names = []
    with suppress(OSError):
        names = [name for name in os.listdir(folder) if _TEMPORARY.fullmatch(name)]
    for leftover in (folder / name for name in names):
        with suppress(OSError):
            facts = leftover.lstat()
            may_be_unlocked = _WINDOWS or facts.st_size == 0
            if not stat.S_ISREG(facts.st_mode) or (may_be_unlocked and time.time() - facts.st_mtime < _SECONDS_TO_LOCK):
                continue
            with leftover.open("rb") as file:
                _lock(file.fileno())
            leftover.unlink()


def _replace(temporary: Path, target: Path) -> None:
    """Windows refuses to replace a file that another program has open, if only for a moment."""
    for wait in _WAITS if _WINDOWS else ():
        with suppress(PermissionError):
            return os.replace(temporary, target)
        time.sleep(wait)
    os.replace(temporary, target)


def _take_over(path: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:  # then the old group's rights must not pass to another
            mode &= ~stat.S_IRWXG
    if path.stat().st_uid != old.st_uid:
        with suppress(OSError):
            os.chown(path, old.st_uid, -1)
    path.chmod(mode)


def _sync(folder: Path) -> None:
    """So that the new name survives a crash. Windows and some file systems cannot sync a folder."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
