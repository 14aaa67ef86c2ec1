"""A fit as one CSV table that is safe to open in a spreadsheet."""

import re
from typing import Any

import pandas as pd

from ..data._atomic import atomic_path
from ..results import _tables as tables
from ..results._posterior import Posterior

_FORMULA = re.compile(r'(^|[;,|])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


def as_csv(fit: Posterior, at: Any) -> str:
    t = tables.table_times(fit) if at is None else at
    parts = [fit.summary.rename_axis("quantity").reset_index(), tables.hazard(fit, t).assign(quantity="hazard")]
    parts += [tables.survival(fit, t).assign(quantity="survival")] if fit.lifetimes else []
    table = pd.concat(parts, ignore_index=True)
    table = table[sorted(table.columns, key=lambda name: name not in ("quantity", "group", "t"))]
    return table.map(_harmless).to_csv(index=False, lineterminator="\n")


def _harmless(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, and may start a cell at any separator inside a label."""
    if not isinstance(cell, str):
        return cell
    one_line = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", cell)
    return _FORMULA.sub(r"\1'", one_line)


def write_table(fit: Posterior, path: Any, at: Any) -> None:
    text = as_csv(fit, at)
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8-sig", errors="replace")
