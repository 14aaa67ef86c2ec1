"""The ``cphazard`` command: options in, a call to the public interface, text out."""

import gc as _gc
import os as _os
import sys as _sys
from collections.abc import Sequence as _Sequence

from ..data._errors import InputError as _InputError
from . import _streams
from ._options._parser import parse as _parse
from ._options._spelling import as_flags as _as_flags

__all__ = ["main"]


def main(arguments: _Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0; 2 for bad input or a failed write; 3 for a monitor's alarm; or 130 after Ctrl-C.
    """
    try:
        options = _parse(_sys.argv[1:] if arguments is None else arguments)
        _streams.need_output()
        if options.command == "replicate":
            from ._replicate import replicate

            replicate(options)
        elif options.command in ("scan", "monitor"):
            from . import _groups

            return (_groups.scan if options.command == "scan" else _groups.monitor)(options)
        else:
            from ._run import run

            run(options)
    except _InputError as error:
        _streams.tell("error", _as_flags(str(error)))
        return 2
    except MemoryError:
        _streams.tell("error", "The memory ran out. Use fewer --draws, or a smaller file.")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _streams.discard_output()
        return 141
    return 0


def _script() -> None:
    """The command as a process of its own.

    Importing and tracing make many objects and little garbage, so the collector runs seldom. And the process ends
    without taking the interpreter apart, which is slow, and after Ctrl-C would wait for XLA's threads or crash them.
    """
    _gc.set_threshold(200_000, 50, 100)
    try:
        status = main()
    except KeyboardInterrupt:
        status = 130
    _os._exit(status)
