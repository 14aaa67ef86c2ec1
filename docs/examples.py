"""Run the examples of a page. As a script: write what the guides print into them, and draw their plots."""

import contextlib
import io
import re
import textwrap
import warnings
from pathlib import Path
from typing import Any

GUIDES = sorted((Path(__file__).parent / "guides").glob("*.md"))
_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def run(page: Path) -> tuple[str, dict[str, Any]]:
    """The page with the output of each example in the text block that follows it, and the names that they leave."""
    names: dict[str, Any] = {}

    def shown(found: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(found[2], str(page), "exec"), names)
        lines = (textwrap.fill(line, 116, subsequent_indent="  ") for line in output.getvalue().splitlines())
        return found[1] + ("\n```text\n" + "".join(f"{line}\n" for line in lines) + "```\n") * bool(found[3])

    return _EXAMPLE.sub(shown, page.read_text("utf-8")), names


if __name__ == "__main__":
    import cphazard

    cphazard.use_cache()
    warnings.simplefilter("ignore", cphazard.FitWarning)
    for guide in GUIDES:
        with contextlib.chdir(guide.parent):
            guide.write_text(run(guide)[0], "utf-8")
        for state in guide.parent.glob("*.state"):  # the next run must begin as a reader does
            state.unlink()
