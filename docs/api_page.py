"""Make api.md from the signatures and the docstrings. As a script, write it."""

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cphazard as cph

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "Fitting": "analyse analyze fit compare load use_cache",
    "Data": "read_lifetimes read_nevada read_events Lifetimes Events datasets",
    "Results": "Fit Analysis BurnIn Check Evidence Score CovariatePath Waning InputError FitWarning",
    "Models": "StepHazard WeibullHazard EventRate ChangingEffect TwoArm SmoothHazard ShapeHazard Bathtub Isotonic"
    " ParametricHazard ChangePointHazard Family CustomHazard Average",
    "Wrappers": "Regression Stratified Frailty Competing Accelerated Cure Background",
    "Many groups, and watching": "scan Scan monitor Monitor Update",
    "The JAX layer": "sample Run Status sampler Sampler log_posterior log_evidence marginal_log_likelihood sample_tau"
    " sample_prior continuous_block Block NUTS HMC mle",
    "In a NumPyro model": "StepLifetime WeibullLifetime tau_step",
    "Diagnostics": "rhat ess mcse nested_rhat",
    "Studies": "run_study load_study Study convergence_study Convergence simulate_hazard"
    " ho_step_hazard ho_smooth_hazard ExponentialMixture bgj1",
}
_RETURNED = (
    "Fit",
    "Analysis",
    "BurnIn",
    "Check",
    "Evidence",
    "Score",
    "Run",
    "Status",
    "Sampler",
    "Block",
    "Study",
    "Convergence",
    "Scan",
    "Monitor",
    "Update",
)  # never built by hand
_WIDTH = 120


def members(owner: Any) -> Iterator[tuple[str, Any]]:
    """The functions of a module; or the methods and properties of a class that are the package's own."""
    if inspect.ismodule(owner):
        yield from ((name, getattr(owner, name)) for name in owner.__all__)
    elif inspect.isclass(owner):
        for name in dict.fromkeys(name for kind in owner.__mro__ for name in vars(kind) if name[0] != "_"):
            found = getattr(owner, name, None)
            function = found.fget if isinstance(found, property) else getattr(found, "__func__", found)
            if inspect.isfunction(function) and function.__module__.startswith("cphazard"):
                yield name, found if isinstance(found, property) else function


def arguments(name: str, value: Any) -> list[inspect.Parameter] | None:
    """None for what is not called."""
    if name in _RETURNED or not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    given = inspect.signature(value).parameters.values()
    return [own.replace(annotation=own.empty) for own in given if own.name not in ("self", "cls")]


def _filled(text: str, first: str = "", rest: str = "") -> str:
    text = " ".join(text.replace("``", "`").split())
    text = re.sub(r"`[^`]*`|(\*)", lambda found: r"\*" if found[1] else found[0], text)
    text = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text)
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest, **options)


def _prose(docstring: str) -> Iterator[str]:
    for block in re.split(r"\n\n(?! )", docstring):
        title, _, body = block.partition("\n")
        if block.startswith(">>>"):
            yield f"```pycon\n{block}\n```"
        elif title == "Returns:":
            yield _filled(f"Returns: {body}")
        elif title.endswith(":") and body.startswith("    "):
            yield from [] if title == "Args:" else [title]
            yield "\n".join(map(_item, re.split(r"\n(?=\S)", textwrap.dedent(body))))
        else:
            yield _filled(block)


def _item(entry: str) -> str:
    names, _, text = entry.partition(": ")
    first, *nested = re.split(r"\n\s+- ", text)
    names = ", ".join(f"`{name}`" for name in names.split(", "))
    return "\n".join([_filled(f"{names}: {first}", "- ", "  "), *(_filled(own, "  - ", "    ") for own in nested)])


def _entry(name: str, value: Any, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{name}`"
    if (given := arguments(name, value)) is not None:
        call = name + str(inspect.Signature(given)).replace("'", '"')
        yield f"```py\n{textwrap.fill(call, _WIDTH, subsequent_indent='    ', break_on_hyphens=False)}\n```"
    yield from _prose(inspect.getdoc(value) or "")
    if isinstance(value, enum.EnumType):
        yield _filled(", ".join(f"`{own}`" for own in value.__members__) + ".")


def entries() -> Iterator[tuple[str, str, Any, list[tuple[str, Any]], list[str]]]:
    """For each public name: its section, itself, its value, its members, and those that an earlier name has too."""
    first: dict[Any, str] = {}
    for section, names in SECTIONS.items():
        for name in names.split():
            value = getattr(cph, name)
            found = list(members(value))
            shared = [first[own] for _, own in found if own in first]
            fresh = [(f"{name}.{member}", own) for member, own in found if own not in first]
            first |= {own: member for member, own in fresh}
            yield section, name, value, fresh, shared


def page() -> str:
    index = [
        _filled(
            ", ".join(f"[`{name}`](#{name.lower()}{'-1' * (name in _SECOND)})" for name in names.split()),
            f"- {section}: ",
            "  ",
        )
        for section, names in SECTIONS.items()
    ]
    blocks = ["# The Python interface", "`make docs` writes this page from the docstrings.", "\n".join(index)]
    blocks += list(_prose(inspect.getdoc(cph) or ""))[1:]
    for section, name, value, fresh, shared in entries():
        blocks += [f"## {section}"] if name == SECTIONS[section].split()[0] else []
        if getattr(value, "__name__", name).rpartition(".")[2] != name:
            blocks += [f"### `{name}`", f"The same as `{value.__name__}`."]
            continue
        blocks += _entry(name, value, 3)
        if shared:
            owners = dict.fromkeys(own.partition(".")[0] for own in shared)
            listed = "all members" if len(shared) > 8 else ", ".join(f"`{own.partition('.')[2]}`" for own in shared)
            blocks.append(_filled(f"As for {' and '.join(f'`{owner}`' for owner in owners)}: {listed}."))
        properties = [(member.partition(".")[2], own) for member, own in fresh if isinstance(own, property)]
        if properties:
            blocks += ["Properties:", "\n".join(_item(f"{member}: {own.__doc__}") for member, own in properties)]
        blocks += [block for member, own in fresh if not isinstance(own, property) for block in _entry(member, own, 4)]
    return "\n\n".join(blocks) + "\n"


_NAMES = " ".join(SECTIONS.values()).split()
_SECOND = {name for k, name in enumerate(_NAMES) if name.lower() in map(str.lower, _NAMES[:k])}  # Fit, after fit

if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
