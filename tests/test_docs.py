"""The examples in the docs and the docstrings run, and the package keeps its layout."""

import ast
import doctest
import inspect
import re

import jax
import numpy as np
import pytest
from helpers import ROOT

import cphazard as cph
from cphazard._catalogue import MODELS

PAGES = [
    page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if "```python\n" in page.read_text()
]
LAYERS = ["data", "readers", "kernels", "models", "inference", "results", "report", "analysis", "studies", "cli"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), {}
    for block in blocks:
        exec(compile(block, str(page), "exec"), names)
    assert "cph" in names


@pytest.mark.parametrize("name", [name for name in cph.__all__ if ">>>" in (getattr(cph, name).__doc__ or "")])
def test_a_docstring_example(name):
    names = {"cph": cph, "jax": jax, "np": np, **{public: getattr(cph, public) for public in cph.__all__}}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(cph, name)), names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    methods = [name for name in dir(cph.Fit) if not name.startswith("_")]
    assert [name for name in (*cph.__all__, *methods) if not re.search(rf"\b{name}\b", page)] == []
    assert all(getattr(cph, name).__doc__ for name in cph.__all__)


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
                assert {name for _, name in used} & families <= {path.parent.name}, path
                assert "pandas" not in path.read_text(), path


def test_only_the_command_names_flags():
    for path in (ROOT / "cphazard").rglob("*.py"):
        if path.parent.name != "cli":
            assert not re.search(r"(?<![`-])--(?!model\b)[a-z]", path.read_text()), path


def test_type_checkers_see_the_public_names():
    seen = {alias.asname for node in imports(ROOT / "cphazard" / "__init__.py") for alias in node.names}
    assert seen - {"_MODELS"} == set(cph.__all__)


def test_the_experiments_use_the_public_interface_only():
    for path in (ROOT / "experiments").rglob("*.py"):
        assert {node.module for node in imports(path) if (node.module or "").startswith("cphazard.")} <= {
            "cphazard.cli"
        }


def test_an_experiment_writes_its_page(tmp_path):
    from experiments import ebrahimi
    from experiments.page import Section, write_index

    section = Section("ebrahimi", "Insulation", tmp_path, quick=True)
    ebrahimi.run(section)
    section.finish(0.0)
    write_index(tmp_path, ["ebrahimi"])
    page = (tmp_path / "index.html").read_text()
    assert "differs" in page and all((tmp_path / name).exists() for name in re.findall(r'"(ebrahimi_\w+\.\w+)"', page))
