"""Which formulas may be evaluated. A formula is stored with a fit, so it must never be able to run code.

formulaic hands each factor to ``eval``. So the very terms that it will evaluate are judged, in the form that it gives
them just before, and only columns, constants, arithmetic and the functions listed here pass.
"""

import ast
import re
from collections.abc import Collection
from typing import Any, NoReturn

from ..data._errors import InputError

_FUNCTIONS = {"C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "log", "log2", "log10", "exp"}
_FUNCTIONS |= {f"np.{name}" for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "minimum", "maximum")}
_CONTRASTS = {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
_SIZED = {"poly", "bs", "cr", "cc"}  # their whole-number arguments say how many columns to make
_MOST_COLUMNS = 100
_LONGEST = 10_000


def judged(formula: str, columns: Collection[str]) -> tuple[Any, set[str]]:
    """The parsed formula, with an intercept, and the columns that it uses."""
    import formulaic
    from formulaic.errors import FormulaicError

    try:
        if len(formula) > _LONGEST:
            raise SyntaxError("It is too long.")
        # The baseline is the intercept, so categories are always coded as if there were one.
        parsed = formulaic.Formula(f"{formula} + 1")
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise InputError("Give only the right-hand side of the formula, such as 'age + supplier'.")
        used = set().union(*(_factor_columns(factor, columns) for term in parsed for factor in term.factors))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, RecursionError) as error:
        cause = (str(error).splitlines() or [""])[0]
        raise InputError(
            f"The formula {formula[:200]!r} cannot be read: {cause} Write it as 'age + supplier'."
        ) from None
    if not used:
        raise InputError("The formula uses no column. Write it as 'age + supplier', or leave it out.")
    return parsed, used


def _factor_columns(factor: Any, columns: Collection[str]) -> set[str]:
    from formulaic.utils.code import sanitize_variable_names

    if factor.eval_method.value == "literal":
        return set()
    if factor.eval_method.value == "lookup":
        return {_column(factor.expr, columns)}
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval")

    def visit(node: ast.AST) -> set[str]:
        match node:
            case ast.Name(id=name):
                return {_column(aliases.get(name, name), columns)}
            # formulaic pastes the text of a call into new code, which a quote inside a string would break out of.
            case ast.Constant(value=str(text)) if text.isprintable() and not re.search(r"""['"`\\]""", text):
                return set()
            case ast.Constant(value=int() | float() | None):
                return set()
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name)) as argument], keywords=[]):
                return visit(argument) | {_column(name, columns)}
            case ast.Call(func=function, args=arguments, keywords=keywords) if _offered(function, arguments, keywords):
                return set().union(*map(visit, [*arguments, *(keyword.value for keyword in keywords)]))
            case ast.Attribute() if ast.unparse(node) in _CONTRASTS:
                return set()
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                return set().union(*map(visit, parts))
            case ast.Compare(left=left, comparators=others):
                return visit(left).union(*map(visit, others))
            case ast.UnaryOp(operand=operand):
                return visit(operand)
            case ast.BinOp(left=left, right=right) if _bounded(node):
                return visit(left) | visit(right)
        _refuse(node)

    return visit(tree.body)


def _offered(function: ast.expr, arguments: list[ast.expr], keywords: list[ast.keyword]) -> bool:
    name, sizes = (
        ast.unparse(function),
        [*arguments[1:], *(own.value for own in keywords if own.arg in ("df", "degree"))],
    )
    large = any(isinstance(s, ast.Constant) and isinstance(s.value, int) and s.value > _MOST_COLUMNS for s in sizes)
    private = any(own.arg is None or own.arg.startswith("_") for own in keywords)
    return name in (_FUNCTIONS | _CONTRASTS) - {"Q"} and not private and not (name in _SIZED and large)


def _bounded(node: ast.BinOp) -> bool:
    """No repeated text or list, and no tower of whole numbers, which could take all memory."""
    for side in (node.left, node.right):
        if isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", None), str):
            return False
    constant = not any(isinstance(part, ast.Name) for part in ast.walk(node))
    powers = [part for part in ast.walk(node) if isinstance(part, ast.Pow | ast.LShift)]
    if constant and isinstance(node.op, ast.Pow | ast.LShift):
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        return len(powers) == 1 and isinstance(exponent, ast.Constant) and abs(exponent.value or 0) <= 1000  # type: ignore[arg-type]
    return True


def _column(name: str, columns: Collection[str]) -> str:
    if name not in columns:
        listed = ", ".join(map(repr, list(columns)[:20]))
        raise InputError(f"The formula cannot be applied: it uses {name[:60]!r}, which is no column. Use: {listed}.")
    return name


def _refuse(node: ast.AST) -> NoReturn:
    raise InputError(f"The formula uses {ast.unparse(node)[:200]!r}, which is not offered. Compute that column first.")
