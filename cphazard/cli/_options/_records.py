"""Options, topics and commands as plain records. The parser, the help and the messages are all made from these."""

from typing import Any, NamedTuple


class Option(NamedTuple):
    name: str  # such as --life-table, whose argument in Python is life_table; with no dashes, it is positional
    keywords: dict[str, Any]  # of argparse's add_argument
    also: tuple[str, ...]  # other spellings that are accepted, and never shown

    @property
    def argument(self) -> str:
        """Its name in Python."""
        return self.keywords.get("dest") or self.name.lstrip("-").replace("-", "_")


def option(name: str, meaning: str, *, also: tuple[str, ...] = (), **keywords: Any) -> Option:
    return Option(name, {"help": meaning, **keywords}, also)


def column(name: str, meaning: str) -> Option:
    return option(name, meaning, metavar="COLUMN")


def switch(name: str, meaning: str, default: bool | None = False) -> Option:
    return option(name, meaning, action="store_true", default=default)


class Topic(NamedTuple):
    name: str  # after --help
    title: str
    options: tuple[Option, ...]


def arguments_of(*topics: Topic) -> list[str]:
    """The names in Python of their options."""
    return list(dict.fromkeys(own.argument for topic in topics for own in topic.options))


class Command(NamedTuple):
    name: str
    summary: str
    usage: str
    positional: Option
    topics: tuple[Topic, ...]
    most_needed: tuple[str, ...]  # the options that --help describes
    examples: tuple[str, ...]
    aliases: tuple[str, ...] = ()

    @property
    def options(self) -> dict[str, Option]:
        return {own.name: own for topic in self.topics for own in topic.options}
