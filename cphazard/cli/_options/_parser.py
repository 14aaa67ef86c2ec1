"""From the command line to its options."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from ... import __version__
from ...data._errors import InputError
from .._streams import write_output
from . import _help
from ._commands import COMMANDS
from ._records import Command


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        """argparse prints the version through this, and would hide a failure."""
        write_output(message)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


class _Help(argparse.Action):
    """Print the help of the command that is being parsed, and leave."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, topic: Any, flag: str | None = None) -> None:
        command = COMMANDS.get(parser.prog.split()[-1])
        write_output(_help.overview() if command is None else _help.of_command(command, topic))
        parser.exit()


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    options, unknown = _parser().parse_known_args(_with_negative_values_joined(arguments))
    command = next(own for own in COMMANDS.values() if options.command in (own.name, *own.aliases))
    if unknown:
        remedy = _nearest(unknown[0].partition("=")[0], command)
        raise InputError(f"unrecognized arguments: {' '.join(unknown)}. {remedy}See cphazard {command.name} --help.")
    return options


def _parser() -> _Parser:
    parser = _with_help(_Parser("cphazard", add_help=False, allow_abbrev=False))
    parser.add_argument("--version", action="version", version=f"cphazard {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, prog="cphazard")
    for command in COMMANDS.values():
        own = _with_help(commands.add_parser(command.name, aliases=command.aliases, add_help=False, allow_abbrev=False))
        for option in (command.positional, *command.options.values()):
            own.add_argument(option.name, *option.also, **option.keywords)
    return parser


def _with_help(parser: _Parser) -> _Parser:
    parser.add_argument("-h", "--help", action=_Help, nargs="?", default=argparse.SUPPRESS)
    return parser


def _with_negative_values_joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take a value such as -2.9,0.11 for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.match(r"-[\d.]", argument) and re.fullmatch(r"--[a-z-]+", joined[-1]):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _nearest(unknown: str, command: Command) -> str:
    """A sentence on the command that has this option, or on an option that is spelled much like it."""
    if owners := [other.name for other in COMMANDS.values() if unknown in other.options]:
        return f"{unknown} is an option of cphazard {owners[0]}. "
    alike = difflib.get_close_matches(unknown, command.options, n=1, cutoff=0.8)
    return f"Did you mean {alike[0]}? " if alike else ""
