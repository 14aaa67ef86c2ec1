"""The examples in the docs and the docstrings run, and the package keeps its layout."""

import ast
import doctest
import graphlib
import inspect
import re

import jax
import numpy as np
import pytest
from helpers import ROOT

import cphazard as cph
from cphazard._catalogue import MODELS
from docs import api_page, examples

PAGES = [
    pytest.param(
        page, id=page.name, marks=[pytest.mark.long] * (page.stem in ("jax", "custom", "clusters", "trials", "studies"))
    )
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python\n" in page.read_text()
]
LAYERS = [
    "data",
    "readers",
    "kernels",
    "runtime",
    "models",
    "inference",
    "results",
    "report",
    "analysis",
    "scanning",
    "monitoring",
    "studies",
    "replication",
    "cli",
]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "cph" in examples.run(page)[1]


@pytest.mark.parametrize("name", [name for name in cph.__all__ if ">>>" in (getattr(cph, name).__doc__ or "")])
def test_a_docstring_example(name):
    names = {"cph": cph, "jax": jax, "np": np, **{public: getattr(cph, public) for public in cph.__all__}}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(cph, name)), names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_api_page_is_that_of_the_docstrings():
    assert api_page.PAGE.read_text("utf-8") == api_page.page(), "Run make docs."
    assert sorted(" ".join(api_page.SECTIONS.values()).split()) == cph.__all__


def described(docstring):
    """The arguments that it lists or quotes, and those of the names that it refers to for more."""
    listed = " ".join(re.findall(r"^ +([\w, ]+): ", docstring, re.MULTILINE))
    others = re.findall(r"(?i)arguments\s+are\s+those\s+of\s+``(\w+)``", docstring)
    found = set(re.findall(r"\w+", listed) + re.findall(r"``(\w+)[`=]", docstring))
    return found.union(*(described(inspect.getdoc(getattr(cph, other))) for other in others))


def test_every_argument_is_described():
    missing = {}
    for _, name, value, members, _ in api_page.entries():
        for member, own in [(name, value), *members]:
            assert own.__doc__, member
            known = set().union(*(described(inspect.getdoc(where)) for where in (cph, value, own)))
            given = api_page.arguments(member, own) or ()
            missing[member] = [a.name for a in given if a.name not in known and a.kind != a.VAR_KEYWORD]
    assert {name: own for name, own in missing.items() if own} == {}


def imports(path):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]


def places_used(path):
    """The (layer, folder or module) of each import from inside the package."""
    here = path.relative_to(ROOT / "cphazard").parts
    names = [(*here[: -node.level], *(node.module or "").split("."), "") for node in imports(path) if node.level]
    return {name[:2] for name in names if name[0] in LAYERS}


def test_imports_point_down_the_layers_and_no_family_knows_another():
    families = {entry.family for entry in MODELS.values()}
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "cphazard" / layer).rglob("*.py"):
            used = places_used(path)
            assert {name for name, _ in used} <= set(LAYERS[: rank + 1]), path
            if layer in ("models", "inference"):
                assert {name for _, name in used} & families <= set(path.relative_to(ROOT).parts), path
                assert "pandas" not in path.read_text(), path


def test_only_the_command_names_flags():
    for path in (ROOT / "cphazard").rglob("*.py"):
        if not path.is_relative_to(ROOT / "cphazard" / "cli"):
            assert not re.search(r"(?<![`-])--(?!model\b)[a-z]", path.read_text()), path


def test_type_checkers_see_the_public_names():
    seen = {alias.asname for node in imports(ROOT / "cphazard" / "__init__.py") for alias in node.names}
    assert seen - {"_MODELS"} == set(cph.__all__)


def test_the_experiments_fit_through_the_public_interface_only():
    for path in (ROOT / "experiments").rglob("*.py"):
        inner = {node.module.split(".")[1] for node in imports(path) if (node.module or "").startswith("cphazard.")}
        assert inner <= {"cli", "replication"}, path


def test_no_modules_import_each_other_in_a_circle():
    package = ROOT / "cphazard"
    needs = {}
    for path in package.rglob("_[a-z]*.py"):
        needs[path] = set()
        for node in imports(path):
            if node.level:
                source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                candidates = [source, *(source / alias.name for alias in node.names)]
                needs[path] |= {other.with_suffix(".py") for other in candidates}
    assert package / "data" / "_lifetimes.py" in needs[package / "data" / "_events.py"]
    graphlib.TopologicalSorter(needs).prepare()  # raises CycleError, which names the circle
