"""The library's messages, with the command's options in place of Python's arguments."""

import re
import shlex

from ._commands import COMMANDS
from ._models import CLASSES
from ._records import arguments_of

# What the command says for the Python that is not simply an argument with an option of the same name.
_SPELLINGS = {
    **{name: f"--model {model}" for model, name in CLASSES.items()},
    "analyse": "cphazard analyse",
    "criteria=['loo', 'waic']": "--criteria loo,waic",
    "criteria=['loo']": "--criteria loo",
    "read_events": "--model events",
    "all_events=True": "--all-events",
    "cumulative=True": "--cumulative",
    "cumulative=False": "--no-cumulative",
    "tau=(low, high)": "--tau LO:HI",
    "dead_on_arrival=False": "--no-dead-on-arrival",
    "t": "--at",
    "by": "--cure-by",
    "sd_prior": "--frailty-sd-prior",
    "incidence": "the cumulative incidence (--at)",
    "population": "--curves population",
    "new_cluster": "--curves new",
    "p": "--quantiles",
}
# An argument in backticks; or the user's own text in quotes, which is passed over.
_NAMED = re.compile(r"""`(\w+)(?:=([^`]+))?`|(?<!\w)'[^']*'|"[^"]*\"""")


def as_flags(message: str, command: str = "fit", **renamed: str) -> str:
    """The message as ``command`` says it. ``renamed`` gives the option of arguments that could mean several."""
    # A fit may advise an analysis, and an analysis a fit.
    commands = ("analyse", "fit") if command == "fit" else (command,)
    arguments = arguments_of(*(topic for name in commands for topic in COMMANDS[name].topics))
    spellings = {**_SPELLINGS, **({"by": "--by"} if "by" in arguments else {}), **renamed}

    def spelled(found: re.Match[str]) -> str:
        name, value = found.groups()
        written = found[0][1:-1]
        if name is not None and written in spellings:
            return spellings[written]
        if name not in arguments:
            return found[0]
        flag = f"--{name.replace('_', '-')}"
        return flag if value is None else " ".join([flag, shlex.quote(value.strip("'"))])

    return _NAMED.sub(spelled, message)
