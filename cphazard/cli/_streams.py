"""Standard output and standard error, which may be full, closed, or unable to show every character."""

import os
import sys
from contextlib import suppress

from ..data._errors import InputError


def need_output() -> None:
    """Refuse to start work whose result could go nowhere."""
    if sys.stdout is None or sys.stdout.closed:
        raise InputError("Standard output is closed, so the result could not be printed. Send it to a file instead.")


def discard_output() -> None:
    """Drop what could not be written, so that Python does not try again when it ends."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def write_output(text: str) -> None:
    """A reader that has gone away raises ``BrokenPipeError``, which needs no message."""
    need_output()
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "replace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        discard_output()
        raise InputError(
            f"Cannot write to standard output: {error.strerror}. Make room, or send it somewhere else."
        ) from None


def tell(kind: str, message: str) -> None:
    """Print an error, a warning or a step done, if standard error can take it."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(f"cphazard: {kind}: {message}", file=sys.stderr, flush=True)
