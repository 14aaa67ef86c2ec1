"""From the text after an option to the value that the library takes."""

import argparse
import re
from collections.abc import Callable
from typing import Any


def form(shown: str, read: Callable[[str], Any]) -> dict[str, Any]:
    """argparse's keywords for a value that the help shows so, and that ``read`` converts."""

    def convert(text: str) -> Any:
        try:
            return read(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {shown}") from None

    return {"type": convert, "metavar": shown}


def word_or(read: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    """A reader that leaves these words as they are."""
    return lambda text: text if text in words else read(text)


def names(text: str) -> list[str]:
    return text.split(",")


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def whole_numbers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def pair(text: str, separator: str = ",") -> tuple[float, float]:
    first, second = map(float, text.split(separator))
    return first, second


def span(text: str) -> tuple[float, float]:
    return pair(text, ":")


def number_or_span(text: str) -> float | tuple[float, float]:
    return span(text) if ":" in text else float(text)


def assignments(text: str) -> dict[str, str]:
    return {name.strip(): value for name, value in (part.split("=", 1) for part in text.split(","))}


def orders(text: str) -> str | list[str]:
    return names(text) if "," in text else text


def names_or_all(text: str) -> bool | list[str]:
    return text == "all" or names(text)


def knots(text: str) -> int | list[float]:
    return int(text) if text.isdigit() else numbers(text)


def process_prior(text: str) -> tuple[Any, Any]:
    """The gamma process's c and b. Each is one number, or one for each stretch between its breaks."""
    c, b = ([float(value) for value in part.split(":")] if ":" in part else float(part) for part in text.split(","))
    return c, b


def path_step(text: str) -> tuple[float, dict[str, str]]:
    start, values = text.split(":", 1)
    return float(start), assignments(values)


def contrast(text: str) -> Any:
    """The name of a covariate, or two rows."""
    if "=" not in text:
        return text
    first, second = map(assignments, re.split(r"\s+(?:vs|against)\s+", text))
    return first, second


def batch_of_entries(text: str) -> tuple[Any, int]:
    when, count = text.split("=")
    return when.split("..") if ".." in when else when, int(count)


def stress(text: str) -> float | dict[str, str]:
    return assignments(text) if "=" in text else float(text)


def season(text: str) -> Any:
    """Factors by name or in order; a number of periods; or the name of a season of the calendar."""
    if "=" in text:
        return {name: float(factor) for name, factor in assignments(text).items()}
    if "," in text:
        return numbers(text)
    return int(text) if text.isdigit() else text
