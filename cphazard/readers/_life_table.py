"""A life table from a file or a frame, and each row's place in it."""

from typing import Any

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._life_table import LifeTable
from ..data._lifetimes import Lifetimes
from ..data._units import SECONDS
from . import _values as values
from ._dates import dates, holds_dates
from ._files import load_table
from ._table import Table

USUAL = {"age": ("age",), "sex": ("sex", "gender"), "year": ("year", "calendar year")}
_RATES = ("rate", "hazard", "mx", "death rate", "mortality rate")
_CHANCES = ("qx", "probability", "prob")
_OLDEST = 130
_HIGHEST_RATE = 10.0  # for a year; a larger number is a count for each thousand or more


def population_columns(table: Table, life_table: Table | None, given: dict[str, Any]) -> dict[str, str]:
    """The data's columns of the age, and of the sex and the year if the life table goes by those."""
    if life_table is None:
        if named := [role for role, name in given.items() if name is not None]:
            raise InputError(f"`{named[0]}` places a row in a life table, and there is none. Give `life_table`.")
        return {}
    found = {}
    for role, usual in USUAL.items():
        own = life_table.find(role, None, usual)
        if role != "age" and (own is None or life_table.frame[own].nunique() == 1):
            if given[role] is not None:
                raise InputError(f"The life table does not go by {role}. Leave `{role}` out.")
            continue
        name = table.find(role, given[role], usual)
        if name is None:
            raise InputError(f"The life table goes by {role}. Name the data's column of it with `{role}`.")
        found[role] = name
    return found


def open_life_table(source: Any) -> Table | None:
    return None if source is None else load_table(source, ("age", *_RATES, *_CHANCES), None, None, None)


def with_life_table(
    table: Table, columns: dict[str, str], source: Table, data: Lifetimes, date_order: Any
) -> Lifetimes:
    """The data with each row's age, sex and year at time 0, and the table among their labels."""
    life_table = _read(source, "sex" in columns, "year" in columns, _years_per_unit(table, data))
    age = values.numbers(table, columns["age"], table.decimal)
    if (odd := ~((age >= 0) & (age <= _OLDEST))).any():
        values.refuse_cell(table, columns["age"], odd, "The life table needs the age in years at time 0.")
    sex = _sexes(table, columns["sex"], life_table.sexes) if "sex" in columns else 0 * age
    year = _years(table, columns["year"], date_order) if "year" in columns else 0 * age
    population = np.column_stack([age, sex, year])
    last_age = np.shape(life_table.rates)[-1] - 1
    if np.any(age + data.time * life_table.years_per_unit >= last_age + 1):
        table.notes.append(f"Past the life table's last age, {last_age}, its last rate goes on.")
    return data._replace(_population=population)._labelled(life_table=life_table.for_cohort(population, data.weight))


def _years_per_unit(table: Table, data: Lifetimes) -> float:
    if data.unit in SECONDS:
        return SECONDS[data.unit] / SECONDS["years"]
    if data.unit is not None or data.time.max() > _OLDEST:
        raise InputError("A life table needs to know the unit of time. Give `unit`, such as days, months or years.")
    table.notes.append("The times are taken to be in years, as the life table's rates are. If not, give `unit`.")
    return 1.0


def _read(source: Table, by_sex: bool, by_year: bool, years_per_unit: float) -> LifeTable:
    """The rates on a full grid. A row of the table holds until the next age, or year, that it lists."""
    age_name = source.find("age", None, USUAL["age"])
    rate_name = source.find("rate", None, _RATES) or source.find("rate", None, _CHANCES)
    if age_name is None or rate_name is None:
        raise InputError(
            "The life table needs a column `age`, and either `rate`, the deaths for each person-year, or `qx`, the"
            " chance"
            f" of dying within a year. It has {source.listing()}."
        )
    source = source.with_column(
        age_name, values.as_text(source.frame[age_name]).str.replace(r"\+$|-\d+$", "", regex=True)
    )
    age = values.numbers(source, age_name, None)
    if (odd := ~((age >= 0) & (age <= _OLDEST) & (age % 1 == 0))).any():
        values.refuse_cell(source, age_name, odd, "The life table's ages must be whole years.")
    cells = {"sex": "", "year": 0, "age": age.astype(int), "rate": _rates(source, rate_name)}
    if by_sex:
        cells["sex"] = values.as_text(source.frame[str(source.find("sex", None, USUAL["sex"]))]).to_numpy(str)
    if by_year:
        cells["year"] = np.floor(_years(source, str(source.find("year", None, USUAL["year"])), None)).astype(int)
    frame = pd.DataFrame(cells)
    if (again := frame.duplicated(["sex", "year", "age"]).to_numpy()).any():
        values.refuse_cell(source, age_name, again, "The life table has that row already. Keep one region or group.")
    grid = frame.pivot(index=["sex", "year"], columns="age", values="rate")
    sexes = tuple(grid.index.unique("sex"))
    if grid.isna().any(axis=None) or len(grid) != len(sexes) * frame["year"].nunique() or len(sexes) > 2:
        raise InputError("The life table must have the same ages in every year, for one sex or two. Complete it.")
    ages = np.searchsorted(grid.columns, np.arange(age.max() + 1), "right") - 1
    listed_years = np.unique(frame["year"])
    years = np.searchsorted(listed_years, np.arange(listed_years[0], listed_years[-1] + 1), "right") - 1
    rates = grid.to_numpy().reshape(len(sexes), listed_years.size, -1)[:, years][..., np.maximum(ages, 0)]
    as_tuples = tuple(tuple(map(tuple, of_sex)) for of_sex in rates.tolist())
    return LifeTable(as_tuples, float(listed_years[0]), sexes if by_sex else (), years_per_unit)


def _rates(source: Table, name: str) -> np.ndarray:
    given = values.numbers(source, name, None)
    is_chance = source.find("rate", None, _RATES) is None
    if (odd := ~((given >= 0) & (given <= (1.0 if is_chance else _HIGHEST_RATE)))).any():
        values.refuse_cell(source, name, odd, "The life table must be for one person and one year, not for a thousand.")
    return -np.log1p(-np.minimum(given, -np.expm1(-_HIGHEST_RATE))) if is_chance else given


def _sexes(table: Table, name: str, sexes: tuple[str, ...]) -> np.ndarray:
    """Each row's sex as the table's number. F and female are the same, but codes such as 1 and 2 are never guessed."""

    def number(cell: str) -> float:
        alike = [sex for sex in sexes if cell.isalpha() and sex[:1].casefold() == cell[:1].casefold()]
        level = values.level_named(cell, sexes) or (alike[0] if len(alike) == 1 else None)
        return np.nan if level is None else sexes.index(level)

    text = values.as_text(table.frame[name])
    found = text.map({cell: number(cell) for cell in text.unique()}).to_numpy(float)
    if np.isnan(found).any():
        values.refuse_cell(
            table, name, np.isnan(found), f"The life table's sexes are {' and '.join(sexes)}. Use those."
        )
    return found


def _years(table: Table, name: str, date_order: Any) -> np.ndarray:
    """Calendar years, from numbers or from dates."""
    if holds_dates(table.frame[name]):
        moments = dates(table, [name], date_order)[0]
        return (moments.dt.year + (moments.dt.dayofyear - 1) / 365.25).to_numpy(float)
    years = values.numbers(table, name, table.decimal)
    if (odd := ~((years > 1500) & (years < 2500))).any():
        values.refuse_cell(table, name, odd, "It must be a calendar year, such as 2019, or a date.")
    return years
