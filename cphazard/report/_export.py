"""A fit as one CSV table that is safe to open in a spreadsheet."""

from typing import Any

import pandas as pd

from ..data._atomic import atomic_path
from ..results import _tables as tables
from ..results._posterior import Posterior


def as_csv(fit: Posterior, at: Any) -> str:
    t = tables.table_times(fit) if at is None else at
    parts = [fit.summary.rename_axis("quantity").reset_index(), tables.hazard(fit, t).assign(quantity="hazard")]
    parts += [tables.survival(fit, t).assign(quantity="survival")] if fit.lifetimes else []
    table = pd.concat(parts, ignore_index=True)
    table = table[sorted(table.columns, key=lambda name: name not in ("quantity", "group", "t"))]
    # A spreadsheet would run a cell that starts like a formula; a leading apostrophe keeps it text.
    return table.map(lambda v: f"'{v}" if isinstance(v, str) and v.lstrip()[:1] in tuple("=+-@") else v).to_csv(
        index=False, lineterminator="\n"
    )


def write_table(fit: Posterior, path: Any, at: Any) -> None:
    text = as_csv(fit, at)
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8-sig", errors="replace")
