"""One line on standard error that says what is running and how far it has come. It appears after two seconds."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from ._disk_cache import mention_cache

DELAY = 2.0
_REFRESH = 0.2


@dataclass(eq=False)
class Task:
    """Work in parts, each with the share of it that is done. With no parts, only the time is shown."""

    label: str
    shares: list[float] = field(default_factory=list)


@dataclass
class _Display:
    wanted: bool
    tasks: list[Task] = field(default_factory=list)
    closed: threading.Event = field(default_factory=threading.Event)

    def draw(self) -> None:
        started = time.monotonic()
        if self.closed.wait(DELAY):
            return
        from tqdm import tqdm

        with tqdm(total=1.0, leave=False, bar_format="{desc}", disable=False) as bar:
            while not self.closed.is_set():
                running = (self.tasks[:] or [Task("working")])[-1]
                bar.bar_format = "{desc} {percentage:3.0f}%|{bar}|" if running.shares else "{desc}"
                bar.n = sum(running.shares) / len(running.shares) if running.shares else 0.0
                bar.set_description_str(f"{running.label}, {time.monotonic() - started:.0f} s")
                self.closed.wait(_REFRESH)


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(show: bool | None = None) -> Iterator[None]:
    """Show progress while the block runs: by default only on a terminal or in a notebook.

    Inside another such block, the line is that block's.
    """
    outer = _display.get()
    if outer is not None and show in (None, outer.wanted):
        yield
        return
    display = _Display(_attended() if show is None else show)
    drawing = threading.Thread(target=display.draw, daemon=True) if display.wanted else None
    token = _display.set(display)
    try:
        if drawing is not None:
            drawing.start()
        yield
    finally:
        _display.reset(token)
        display.closed.set()
        if drawing is not None and drawing.is_alive():
            drawing.join()
    if outer is None:  # the line is gone by now
        mention_cache()


def _attended() -> bool:
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextmanager
def task(label: str, parts: int = 1) -> Iterator[Task]:
    """A task that the line shows while the block runs."""
    started = Task(label, [0.0] * parts)
    display = _display.get()
    tasks = [] if display is None else display.tasks
    tasks.append(started)
    try:
        yield started
    finally:
        tasks.remove(started)
