"""The memory that Linux's control groups leave to this process. A limit may be set on its group or on any above it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Version(NamedTuple):
    """The names of a group's files, and of the lines of ``memory.stat`` that count cached files."""

    limit: str
    usage: str
    cached: tuple[str, ...]


_VERSIONS = {
    "cgroup2": _Version("memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": _Version("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """By version, the path of the group that governs this process's memory."""
    found = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            found["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            found["cgroup"] = PurePosixPath(path)
    return found


def _folders(root: Path) -> Iterator[tuple[Path, _Version]]:
    """The folder of the process's own group and of each above it, as far as they are mounted."""
    groups = _own_groups(root)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        place, _, system = line.partition(" - ")
        kind, *_, options = system.split()
        if kind not in groups or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        # A container sees only a part of the tree, whose top is named first.
        top, mount_point = place.split()[3:5]
        inside = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else PurePosixPath()
        for group in (inside, *inside.parents):
            yield root / mount_point.lstrip("/") / group, _VERSIONS[kind]


def _used_bytes(folder: Path, version: _Version) -> int:
    """By all the group's processes, less the cached files, which the kernel gives up when memory is short."""
    try:
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return int((folder / version.usage).read_text()) - sum(int(counts.get(name, 0)) for name in version.cached)
    except (OSError, ValueError):
        return 0


def free_in_groups(own_bytes: int, root: Path = Path("/")) -> float:
    """The least that any group leaves; inf where none has a limit. ``own_bytes`` is what this process uses."""
    free = float("inf")
    with suppress(OSError, ValueError):
        for folder, version in _folders(root):
            with suppress(OSError, ValueError):  # a group with no limit says "max", or has no such file
                limit = int((folder / version.limit).read_text())
                free = min(free, limit - max(own_bytes, _used_bytes(folder, version)))
    return free
