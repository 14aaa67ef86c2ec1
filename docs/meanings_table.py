"""Write the table of what columns mean into input.md, from the table that the readers use."""

import re
from pathlib import Path

from cphazard.readers._meanings import MEANINGS

PAGE = Path(__file__).parent / "input.md"
_OPENING = "<!-- The next two tables are written by make docs. -->\n"
_CLOSING = "<!-- End of the written tables. -->\n"
_MOST_NAMES = 4


def _rows(asked: bool) -> list[str]:
    rows = []
    for meaning in MEANINGS:
        if meaning.asked == asked:
            names = ", ".join(f"`{name}`" for name in meaning.names[:_MOST_NAMES])
            has_more = meaning.pattern is not None or len(meaning.names) > _MOST_NAMES
            holds = meaning.holds[0].upper() + meaning.holds[1:]
            rows.append(f"| {names}{' and the like' * has_more} | {holds} | {meaning.outcome} |")
    return rows


def table() -> str:
    lines = [
        "| A column called | Holds | And is read as |",
        "| --- | --- | --- |",
        *_rows(asked=False),
        "",
        "| A column called | May hold | So the reader stops, and says |",
        "| --- | --- | --- |",
        *_rows(asked=True),
    ]
    return _OPENING + "\n" + "\n".join(lines) + "\n\n" + _CLOSING


if __name__ == "__main__":
    written = re.compile(re.escape(_OPENING) + ".*" + re.escape(_CLOSING), re.DOTALL)
    PAGE.write_text(written.sub(lambda _: table(), PAGE.read_text("utf-8")), "utf-8")
