"""A condition on rows, such as ``PARAMCD == OS and age >= 60``. It is parsed here, and no code is run."""

import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..data._errors import InputError
from . import _values as values
from ._dates import dates, holds_dates, one_date
from ._table import Table

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[=!<>]=|<>|&&?|\|\|?|[<>=()\[\],]|[^\s'"`=!<>&|()\[\],]+|\S""")
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_EQUAL = ("=", "==")
_UNEQUAL = ("!=", "<>")
_AND = ("and", "&", "&&")
_OR = ("or", "|", "||")
_RESERVED = {*_ORDER, *_EQUAL, *_UNEQUAL, *_AND, *_OR, "not", "in", *"()[],'\"`!"}
_MOST_TOKENS = 10_000
_DEEPEST = 30


def chosen(table: Table, where: Any, decimal: str | None, order: str | None) -> tuple[np.ndarray, set[str]]:
    """Which rows meet the condition, and the columns that it reads. An empty cell meets no comparison."""
    cells = _Cells(table, decimal, order)
    if isinstance(where, Mapping):
        listed = {
            name: wanted if isinstance(wanted, list | tuple | set) else [wanted] for name, wanted in where.items()
        }
        tests = [cells.among(cells.column(str(name)), list(map(str, wanted))) for name, wanted in listed.items()]
    else:
        tests = [_Parser(str(text), cells).whole() for text in (where if isinstance(where, list | tuple) else [where])]
    return reduce(operator.and_, tests, pd.array([True] * len(table.frame))).to_numpy(bool, na_value=False), cells.read


class _Cells:
    """Comparisons in the kind of each column. Each gives true, false or missing for every row."""

    def __init__(self, table: Table, decimal: str | None, order: str | None) -> None:
        self.table = table
        self.decimal = decimal
        self.order = order
        self.read: set[str] = set()

    def column(self, name: str) -> str:
        found = str(self.table.find("where", name))
        self.read.add(found)
        return found

    def typed(self, name: str, texts: list[str]) -> tuple[pd.Series, list[Any]]:
        """The column and the values as dates, numbers or text."""
        table = self.table
        given = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
        if holds_dates(table.frame[name]):
            return dates(table, [name], self.order, [name])[0], [
                one_date("where", text_value, self.order) for text_value in texts
            ]
        numbers, unreadable = values.try_numbers(table, name, self.decimal)
        if given.notna().all() and not unreadable.any():
            return pd.Series(numbers), given.tolist()
        text = values.as_text(table.frame[name], keep=texts)
        return text.mask(text == ""), texts

    def among(self, name: str, texts: list[str]) -> Any:
        column, wanted = self.typed(name, texts)
        if all(isinstance(value, str) for value in wanted):
            held = set(column.dropna())
            folded = {value.casefold(): value for value in held}
            wanted = [value if value in held else folded.get(value.casefold(), value) for value in wanted]
            if unseen := [value for value in wanted if value not in held]:
                shown = ", ".join(repr(value[:40]) for value in sorted(held)[:12])
                raise InputError(f"Column {name!r} never holds {unseen[0][:40]!r}. Give `where` one of: {shown}.")
        return _known(column.isin(wanted), column)

    def ordered(self, name: str, compare: Callable[[Any, Any], Any], text: str, bare: bool) -> Any:
        if bare and text in self.table.frame.columns and not values.is_numeral(text):
            column, other = (self.typed(side, [])[0].reset_index(drop=True) for side in (name, self.column(text)))
            alike = column.dtype.kind == other.dtype.kind
        else:
            column, (other,) = self.typed(name, [text])
            alike = True
        if column.dtype.kind not in "fM" or not alike:
            raise InputError(f"`where` cannot order {name!r} and {text!r}. Use < and > on numbers or on dates.")
        return _known(compare(column, other), column, other)


def _known(result: pd.Series, *sides: Any) -> Any:
    missing = reduce(np.logical_or, [np.asarray(pd.isna(side)) for side in sides])
    return pd.arrays.BooleanArray(result.to_numpy(bool), missing)


class _Parser:
    """A recursive descent parser. ``either`` reads an or, ``both`` an and, and ``single`` one comparison."""

    def __init__(self, text: str, cells: _Cells) -> None:
        self.text = text
        self.cells = cells
        self.tokens = _TOKEN.findall(text)[::-1]

    def whole(self) -> Any:
        found = self.either(0) if len(self.tokens) <= _MOST_TOKENS else self.refuse()
        return self.refuse() if self.tokens else found

    def refuse(self) -> NoReturn:
        place = f"at {self.tokens[-1][:40]!r}" if self.tokens else "at its end"
        raise InputError(
            f'`where` cannot be read {place}. Compare columns with values, as in "arm == new and age >= 60" or'
            ' "site in (a, b)", and quote text that holds signs.'
        )

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop().casefold() if self.tokens and self.tokens[-1].casefold() in choices else None

    def either(self, depth: int) -> Any:
        found = self.both(depth)
        while self.take(*_OR):
            found = found | self.both(depth)
        return found

    def both(self, depth: int) -> Any:
        found = self.single(depth)
        while self.take(*_AND, ","):
            found = found & self.single(depth)
        return found

    def single(self, depth: int) -> Any:
        if depth > _DEEPEST:
            self.refuse()
        if self.take("not"):
            return ~self.single(depth + 1)
        if self.take("("):
            found = self.either(depth + 1)
            return found if self.take(")") else self.refuse()
        name = self.phrase()[0]
        negated = self.take("not")
        sign = (self.take("in") if negated else self.take(*_EQUAL, *_UNEQUAL, *_ORDER, "in")) or self.refuse()
        if sign in _ORDER:
            return self.cells.ordered(self.cells.column(name), _ORDER[sign], *self.phrase())
        found = self.cells.among(self.cells.column(name), self.listed() if sign == "in" else [self.phrase()[0]])
        return ~found if negated or sign in _UNEQUAL else found

    def listed(self) -> list[str]:
        found = [self.phrase()[0]] if self.take("(", "[") else self.refuse()
        while self.take(","):
            found.append(self.phrase()[0])
        return found if self.take(")", "]") else self.refuse()

    def phrase(self) -> tuple[str, bool]:
        """Quoted text, or a run of words; and whether it could name a column."""
        if self.tokens and len(self.tokens[-1]) > 1 and self.tokens[-1][0] in "'\"`":
            token = self.tokens.pop()
            return token[1:-1].strip(), token[0] == "`"
        words = []
        while self.tokens and self.tokens[-1].casefold() not in _RESERVED and self.tokens[-1][0] not in "'\"`":
            words.append(self.tokens.pop())
        return (" ".join(words), True) if words else self.refuse()
