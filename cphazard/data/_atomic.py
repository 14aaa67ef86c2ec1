"""Writing a file so that a reader, or a crash, sees the old one or the new one and never a part."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside ``path`` that replaces it, with its permissions, once the block has run."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {str(path)!r}: it is not a regular file. Give the path of a file.")
        old = target.stat() if target.exists() else None
        # While it is written, a file that replaces another is private.
        os.close(os.open(temporary, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666 if old is None else 0o600))
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old is not None:
            _take_over(temporary, old)
        temporary.replace(target)
        _sync(target.parent)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write {str(path)!r}: {cause}. Give a path in a folder that can be written.") from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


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
