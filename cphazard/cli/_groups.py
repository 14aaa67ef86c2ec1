"""The commands ``scan`` and ``monitor``."""

import json
import os
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import cphazard as cph

from ..report.page._html import write_document
from ..runtime._compile import cores
from ..runtime._progress import showing
from ..scanning._report import as_dict
from ._jax_settings import configure_jax
from ._options._spelling import as_flags
from ._run import check_outputs, print_result, read_data

ALARM = 3  # the exit status


def scan(options: Namespace) -> int:
    check_outputs(_outputs(options), options.file)
    configure_jax(cores())
    with showing(), _in_flags("scan") as doubts:
        groups = _read_groups(options)
        family = cph.EventRate if options.model == "events" else cph.StepHazard
        found = cph.scan(family(**_given(options, "order", "tau", "dispersion")), groups, options.fdr)
        _write(found, options)
    _print(as_dict(found, found._facts) if options.json else found.text(warnings=False), doubts, "scan")
    return 0


def monitor(options: Namespace) -> int:
    check_outputs(_outputs(options, "state"), options.file, *filter(None, [options.against, options.returns]))
    configure_jax(1)
    options.model = "events" if options.against is None else None
    with showing(), _in_flags("monitor") as doubts:
        watch = cph.monitor(**_given(options, "horizon", "false_alarm", "mean_time", "direction"))
        found = watch.update(read_data(options), options.state, **_given(options, "against", "period", "restart"))
        _write(found, options)
    _print(found.to_dict() if options.json else found.text(warnings=False), doubts, "monitor")
    return ALARM if found.alarm else 0


def _read_groups(options: Namespace) -> Any:
    """Unless the options say otherwise, a table of times and counts with no sign of censoring is one of events."""
    is_open = options.model is None and not (options.all_events or options.weight)
    groups = read_data(options)
    first = next(iter(groups.values()))
    roles = {role for role, _ in first._labels.columns}
    if not (is_open and isinstance(first, cph.Lifetimes) and roles == {"time", "weight", "by"} and first.event.all()):
        return groups
    if not os.path.isfile(os.path.expanduser(options.file)):  # a stream cannot be read again
        raise cph.InputError("Are these counts of events, or lifetimes? Give --model events, or --model step.")
    options.model = "events"
    note = "The rows were read as counts of events. If they are lifetimes that all ended, give --model step."
    groups = read_data(options)
    for label, data in groups.items():
        groups[label] = data._labelled(notes=(note, *data._labels.notes))
    return groups


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _outputs(options: Namespace, *others: str) -> dict[str, str]:
    return _given(options, "export", "report", *others)


def _write(found: Any, options: Namespace) -> None:
    if options.export is not None:
        found.export(options.export)
    if options.report is not None:
        write_document(options.report, found._page(reword=partial(as_flags, command=options.command)))


@contextmanager
def _in_flags(command: str) -> Iterator[list[str]]:
    """A list, which after the block holds the messages of its warnings. They, and errors, name the command's flags."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cph.FitWarning)
        try:
            yield messages
        except cph.InputError as error:
            raise cph.InputError(as_flags(str(error), command)) from None
    given = dict.fromkeys(str(warning.message) for warning in caught if warning.category is cph.FitWarning)
    messages += [as_flags(message, command) for message in given]


def _print(result: str | dict[str, Any], doubts: Sequence[str], command: str) -> None:
    if isinstance(result, str):
        print_result(as_flags(result, command), doubts, is_json=False)
    else:
        print_result(json.dumps(result, indent=1, allow_nan=False), doubts, is_json=True)
