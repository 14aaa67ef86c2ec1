"""What ``--help`` prints: the options that most people need, and the names of the rest by topic."""

import argparse
import shutil
import textwrap
from collections.abc import Iterable

from .._bundled import BUNDLED
from ._commands import COMMANDS
from ._records import Command, Option, Topic

_INDENT = 15  # of the names in a topic


def overview() -> str:
    """The help of ``cphazard`` itself."""
    commands = [f"  {command.name:<11}{command.summary}" for command in COMMANDS.values()]
    *data_sets, last_data_set = BUNDLED
    return _paragraphs(
        "usage: cphazard COMMAND FILE [options]\n       cphazard COMMAND --help\n       cphazard --version",
        "When a hazard rate changes, by how much, and how sure you can be.",
        "\n".join(["commands (if in doubt, begin with analyse):", *commands]),
        _examples(COMMANDS.values()),
        _wrapped(f"Bundled data sets: {', '.join(data_sets)} and {last_data_set}."),
    )


def of_command(command: Command, topic_name: str | None) -> str:
    """Its short help; or one topic in full; or with "all", every topic."""
    usage = f"usage: cphazard {command.name} {command.usage}"
    if chosen := [topic for topic in command.topics if topic_name in (topic.name, "all")]:
        return _paragraphs(usage, *(_described(f"{topic.name}: {topic.title}", topic.options) for topic in chosen))
    most_needed = [command.options[name] for name in command.most_needed]
    others = [_listed(topic, command) for topic in command.topics]
    heading = "The other options, by topic. --help TOPIC describes those of one, and --help all every one."
    return _paragraphs(
        usage,
        f"{command.summary.capitalize()}.",
        _described("what most runs need", [command.positional, *most_needed]),
        _examples([command]),
        "\n".join([_wrapped(heading), *filter(None, others)]) if any(others) else "",
    )


def _described(title: str, options: Iterable[Option]) -> str:
    """The options with their meanings, as argparse lays them out."""
    parser = argparse.ArgumentParser(usage=argparse.SUPPRESS, add_help=False)
    group = parser.add_argument_group(title)
    for own in options:
        group.add_argument(own.name, **own.keywords)
    return parser.format_help().strip()


def _listed(topic: Topic, command: Command) -> str:
    """The names of those of its options that the short help does not describe."""
    names = [own.name for own in topic.options if own.name not in command.most_needed]
    return _wrapped(" ".join(names), f"  {topic.name}".ljust(_INDENT))


def _examples(commands: Iterable[Command]) -> str:
    lines = [f"  cphazard {command.name} {example}" for command in commands for example in command.examples]
    return "\n".join(["examples:", *lines])


def _wrapped(text: str, margin: str = "") -> str:
    width = max(shutil.get_terminal_size().columns - 2, 40)
    return textwrap.fill(
        text, width, initial_indent=margin, subsequent_indent=" " * len(margin), break_on_hyphens=False
    )


def _paragraphs(*paragraphs: str) -> str:
    return "\n\n".join(filter(None, paragraphs)) + "\n"
