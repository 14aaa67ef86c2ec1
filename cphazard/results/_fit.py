"""The one result type, and the ways in which it is shown and handed on."""

import os
from typing import Any

from . import _text
from ._assessment import Assessment
from ._reliability import Reliability

Path = str | os.PathLike[str]


class Fit(Reliability, Assessment):
    """An immutable fit, as ``cphazard.fit`` and ``cphazard.load`` return it.

    Attributes:
        model: The model as it was given.
        data: The data, as NumPy arrays.
        method: The method that was used, never ``auto``.
        warnings: Each warning that the fit gave.
    """

    def text(self) -> str:
        """The finding in plain words, the table of parameters, and the priors."""
        return _text.full_text(self)

    def to_dict(self, at: Any = None, covariates: Any = None) -> dict[str, Any]:
        """What the command prints with ``--json``, with curves at the times ``at``. None stands for NaN."""
        return _text.as_dict(self, at, covariates)

    def plot(self, kind: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw one plot and return its axes; with no kind and no axes, an overview, and return its figure.

        Kinds are ``hazard``, ``survival``, ``cumulative`` (events), ``tau``, ``changes``, ``ttt`` (total time on
        test), ``trace`` and ``rank``. The curves take ``covariates``; the last two take ``parameter``.
        """
        from ._plots import plot

        return plot(self, kind, ax, **options)

    def report(self, path: Path, title: str | None = None) -> None:
        """Write one self-contained HTML page: the finding, plots, tables, checks, priors, seed and versions."""
        from ._report import write_report

        write_report(self, path, title)

    def export(self, path: Path, at: Any = None) -> None:
        """Write the parameters and the curves as one CSV table that is safe to open in a spreadsheet."""
        from ._report import write_table

        write_table(self, path, at)

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """The draws and the pointwise log likelihood, as ArviZ's ``summary``, ``loo`` and plots take them."""
        from ._arviz import to_arviz

        return to_arviz(self, log_likelihood)

    def save(self, path: Path) -> None:
        """Write the whole fit to a netCDF file, atomically. ``cphazard.load`` reads it."""
        from ._storage import save

        save(self, path)

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        return _text.full_text(self, quick=True)

    def _repr_html_(self) -> str:
        from ._report import notebook_html

        return notebook_html(self)


def load(path: Path, model: Any = None) -> Fit:
    """Read a fit that ``Fit.save`` wrote. It answers everything that the original did.

    Args:
        path: The netCDF file.
        model: The model again, needed only if it holds code of your own, such as a custom ``Family``.
    """
    from ._storage import read

    return Fit(*read(path, model))
