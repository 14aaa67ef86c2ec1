"""The help is short and whole, and an option has the name that it has in Python."""

import inspect
import re
import shlex

import pytest
from helpers import ROOT

import cphazard as cph
from cphazard.cli import main
from cphazard.cli._options._commands import COMMANDS
from cphazard.cli._options._models import CLASSES
from cphazard.cli._options._parser import parse
from cphazard.report._answers import Questions

# What docs/command.md lists as named otherwise.
OTHER_NAMES = {"--predict", "--path", "--frailty-sd-prior", "--json"}


@pytest.fixture
def help_of(capsys):
    def shown(*arguments):
        with pytest.raises(SystemExit) as left:
            main(list(arguments))
        assert left.value.code == 0
        return capsys.readouterr().out

    return shown


def described(text):
    return set(re.findall(r"(?m)^  (--[a-z-]+)", text))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_describes_a_dozen_options_and_names_the_rest(help_of, name):
    command = COMMANDS[name]
    short = help_of(name, "--help")
    assert described(short) == set(command.most_needed) and len(command.most_needed) <= 12
    assert set(command.options) <= set(re.findall(r"--[a-z-]+", short))
    assert described(help_of(name, "--help", "all")) == set(command.options)
    for topic in command.topics:
        assert described(help_of(name, "--help", topic.name)) == {option.name for option in topic.options}


def test_a_file_after_help_is_no_error(help_of):
    assert help_of("analyze", "-h", "returns.csv") == help_of("analyse", "returns.csv", "--help")


def test_every_example_of_the_help_and_the_docs_is_understood():
    examples = [f"{name} {example}" for name, command in COMMANDS.items() for example in command.examples]
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for block in re.findall(r"(?s)```sh\n(.*?)```", page.read_text("utf-8").replace("\\\n", " ")):
            examples += re.findall(r"(?m)^cphazard ([^|>\n]*)", block)
    assert len(examples) > 50
    for example in examples:
        if "--help" not in example:
            assert parse(shlex.split(example, comments=True)).command in COMMANDS


def test_every_option_has_its_name_in_python():
    callables = (cph.read_lifetimes, cph.read_events, cph.fit, cph.analyse, cph.scan, cph.monitor, cph.compare)
    callables += (cph.Monitor.update, cph.Fit.text, cph.Cure, *(getattr(cph, name) for name in CLASSES.values()))
    names = {name for function in callables for name in inspect.signature(function).parameters}
    names |= {*Questions._fields, *dir(cph.Fit)}
    options = [option for name in COMMANDS if name != "replicate" for option in COMMANDS[name].options.values()]
    assert {option.name for option in options if option.argument not in names} == OTHER_NAMES


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyse", "x.csv", "--covariate", "arm"], "Did you mean --covariates?"),
        (["analyze", "x.csv", "--changes=2"], "--changes is an option of cphazard fit"),
        (["weigh"], "See cphazard --help"),
    ],
)
def test_a_slip_gets_its_remedy(capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
