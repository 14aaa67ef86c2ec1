"""Which formulas may be evaluated. A formula is stored with a fit, so it must never be able to run code.

formulaic hands each factor to ``eval``. So the very terms that it will evaluate are judged, in the form that it gives
them just before, and only columns, constants, arithmetic and the functions listed here pass.
"""

import ast
import re
from collections.abc import Collection
from typing import Any, NoReturn

from ..data._errors import InputError
from ._formula_size import MAX_LEVELS, SIZED, check_terms
from ._stresses import LAWS

_FUNCTIONS = {"C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "log", "log2", "log10", "exp"}
_FUNCTIONS |= {f"np.{name}" for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "minimum", "maximum")}
_FUNCTIONS |= set(LAWS)
_CONTRASTS = {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
_LONGEST = 10_000


def judged(formula: str, columns: Collection[str]) -> tuple[Any, set[str]]:
    """The parsed formula, with an intercept, and the columns that it uses."""
    import formulaic
    from formulaic.errors import FormulaicError

    try:
        if len(formula) > _LONGEST:
            raise SyntaxError("It is too long.")
        check_terms(formula)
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
            case ast.BinOp(left=left, right=right) if _repeats_nothing(node):
                used = visit(left) | visit(right)
                if used or _is_small_constant(node):
                    return used
        _refuse(node)

    return visit(tree.body)


def _offered(function: ast.expr, arguments: list[ast.expr], keywords: list[ast.keyword]) -> bool:
    name = ast.unparse(function)
    if name not in (_FUNCTIONS | _CONTRASTS) - {"Q"}:
        return False
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in keywords):
        return False
    sizes = [*arguments[1:], *(keyword.value for keyword in keywords if keyword.arg in ("df", "degree"))]
    return name not in SIZED or all(map(_is_small_size, sizes))


def _is_small_size(node: ast.expr) -> bool:
    """Whether an argument plainly asks for few columns. One that is computed could ask for any number."""
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, int | float) or node.value <= MAX_LEVELS
    return isinstance(node, ast.List | ast.Tuple)


def _repeats_nothing(node: ast.BinOp) -> bool:
    """Whether neither side holds text or a list, which a product would repeat until it took all memory."""

    def is_sequence(side: ast.AST) -> bool:
        if isinstance(side, ast.Call) and ast.unparse(side.func) == "I":
            return any(map(is_sequence, ast.iter_child_nodes(side)))
        if isinstance(side, ast.keyword):
            return is_sequence(side.value)
        return isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", None), str)

    return not is_sequence(node.left) and not is_sequence(node.right)


def _is_small_constant(node: ast.BinOp) -> bool:
    """For arithmetic on no column: whether it is no tower of whole numbers, which could take all memory."""
    if not isinstance(node.op, ast.Pow | ast.LShift):
        return True
    powers = [part for part in ast.walk(node) if isinstance(part, ast.Pow | ast.LShift)]
    exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    if len(powers) > 1 or not isinstance(exponent, ast.Constant):
        return False
    return isinstance(exponent.value, int | float) and abs(exponent.value) <= 1000


class _CountComparisons(ast.NodeTransformer):
    """Multiplies each comparison in a sum or a difference by 1. NumPy adds truth values by "or"."""

    changed = False

    def _as_number(self, node: ast.expr) -> ast.expr:
        if not any(isinstance(part, ast.Compare) for part in ast.walk(node)):
            return node
        self.changed = True
        return ast.BinOp(ast.Constant(1), ast.Mult(), node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = self._as_number(node.left)
            node.right = self._as_number(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._as_number(node.operand)
        return node


def _counting(expression: str) -> str:
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")
    counter = _CountComparisons()
    tree = counter.visit(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in aliases:
            node.id = f"`{aliases[node.id]}`"
    return ast.unparse(tree) if counter.changed else expression


def with_counted_comparisons(formula: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """A formula in which ``(x > 3) + (x > 6)`` counts to 2; and for each factor that was rewritten, its old text.

    The new formula is the one that a fit stores, so fits that were saved with the old meaning keep theirs.
    """
    written_as = {}
    terms = []
    for term in judged(formula, columns)[0]:
        factors = []
        for factor in term.factors:
            if factor.eval_method.value == "python":
                counting = _counting(factor.expr)
                if counting != factor.expr:
                    written_as[counting] = factor.expr
                factors.append(f"{{{counting}}}")
            else:
                factors.append(f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr)
        terms.append(":".join(factors))
    return (" + ".join(terms) if written_as else formula), written_as


def _column(name: str, columns: Collection[str]) -> str:
    if name not in columns:
        listed = ", ".join(map(repr, list(columns)[:20]))
        raise InputError(f"The formula cannot be applied: it uses {name[:60]!r}, which is no column. Use: {listed}.")
    return name


def _refuse(node: ast.AST) -> NoReturn:
    raise InputError(f"The formula uses {ast.unparse(node)[:200]!r}, which is not offered. Compute that column first.")
