"""The rules of matrix products and decompositions."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ._rules import Equation, Rule, result_dtype, result_shape


def _product(equation: Equation) -> Callable[..., Any]:
    """A general contraction, as a stack of matrix products."""
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left_shape, right_shape = (variable.aval.shape for variable in equation.invars)
    left_free = [axis for axis in range(len(left_shape)) if axis not in (*left_summed, *left_batch)]
    right_free = [axis for axis in range(len(right_shape)) if axis not in (*right_summed, *right_batch)]
    as_left = _as_matrices(left_shape, left_batch, left_free, left_summed)
    as_right = _as_matrices(right_shape, right_batch, right_summed, right_free)
    shape = result_shape(equation)
    dtype = result_dtype(equation)
    return lambda left, right: np.matmul(as_left(left), as_right(right), dtype=dtype).reshape(shape)


def _as_matrices(shape: tuple[int, ...], *groups: Any) -> Callable[..., Any]:
    """What merges each of three groups of axes into one: the stack, the rows and the columns."""
    order = [axis for group in groups for axis in group]
    sizes = [math.prod(shape[axis] for axis in group) for group in groups]
    return lambda x: x.transpose(order).reshape(sizes)


def _eigenvectors(equation: Equation) -> Callable[..., Any]:
    triangle: Literal["L", "U"] = "L" if equation.params["lower"] else "U"

    def decompose(matrix: Any) -> tuple[Any, Any]:
        if not np.isfinite(matrix).all():
            return np.full_like(matrix, np.nan), np.full_like(matrix[..., 0], np.nan)
        values, vectors = np.linalg.eigh(matrix, triangle)
        return vectors, values

    return decompose


def _lower_upper(equation: Equation) -> Callable[..., Any]:
    """The LU decomposition with its pivots and its permutation."""
    from scipy.linalg import get_lapack_funcs

    def of_matrix(matrix: Any) -> tuple[Any, Any, Any]:
        if not matrix.size:
            return matrix, np.zeros(0, np.int32), np.zeros(0, np.int32)
        factors, pivots, _ = get_lapack_funcs("getrf", [matrix])(matrix)
        permutation = np.arange(len(matrix), dtype=np.int32)
        for row, pivot in enumerate(pivots):
            permutation[[row, pivot]] = permutation[[pivot, row]]
        return factors, pivots, permutation

    return np.vectorize(of_matrix, signature="(m,n)->(m,n),(k),(m)")


def _triangular_solve(equation: Equation) -> Callable[..., Any]:
    settings = equation.params

    def solve(matrix: Any, known: Any) -> Any:
        matrix = np.tril(matrix) if settings["lower"] else np.triu(matrix)
        matrix = np.where(np.eye(matrix.shape[-1], dtype=bool), 1, matrix) if settings["unit_diagonal"] else matrix
        if settings["transpose_a"] == settings["left_side"]:
            matrix = matrix.mT
        is_singular = np.any(np.diagonal(matrix, 0, -2, -1) == 0, axis=-1)[..., None, None]
        found = np.linalg.solve(np.where(is_singular, np.nan, matrix), known if settings["left_side"] else known.mT)
        return found if settings["left_side"] else found.mT

    return solve


RULES: dict[str, Rule] = {
    "dot_general": _product,
    "eigh": _eigenvectors,
    "lu": _lower_upper,
    "triangular_solve": _triangular_solve,
}
