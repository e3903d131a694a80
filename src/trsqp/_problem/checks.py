"""Turn what the user hands over into arrays that the solver owns, or say what is wrong with it."""

import math
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj, is_torch_array
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trsqp._arrays import Array, convert, full, max_norm, namespace, to_host
from trsqp._linalg.matrices import Matrix, copied
from trsqp._linalg.operator import Operator
from trsqp._problem.errors import EvaluationError


class ShapeError(ValueError):
    """A mistake in the problem, unlike a ValueError from a function outside its domain."""


def as_start(x0: Any, name: str = "x0") -> Array:
    """A finite floating-point vector, in the library of x0."""
    if is_torch_array(x0):
        x0 = x0.detach()
    if isinstance(x0, np.ndarray | np.generic) or not is_array_api_obj(x0):
        x0 = np.atleast_1d(_numeric(name, x0))
    xp = namespace(x0)
    _refuse_complex(name, x0)
    if x0.ndim != 1:
        raise ValueError(
            f"{name} has shape {tuple(x0.shape)}; it must be a vector. "
            "Flatten it, and reshape inside your functions."
        )
    if not xp.isdtype(x0.dtype, "real floating"):
        x0 = xp.astype(x0, xp.asarray(0.0).dtype)
    elif x0.dtype not in (xp.float32, xp.float64):
        raise TypeError(f"{name} has dtype {x0.dtype}; convert it to float32 or float64")
    if not math.isfinite(max_norm(x0)):
        entries = to_host(x0)
        where = int(np.argmin(np.isfinite(entries)))
        raise ValueError(f"{name}[{where}] is {entries[where]}; start from a finite point")
    return xp.asarray(x0, copy=True)


def as_scalar(name: str, value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    if is_torch_array(value):
        value = value.detach()
    elif not is_array_api_obj(value):
        value = _numeric(name, value)
    _refuse_complex(name, value)
    if math.prod(value.shape) != 1:
        raise ShapeError(
            f"{name} has shape {tuple(value.shape)}; it must be one number. Sum or average it."
        )
    return float(value[(0,) * value.ndim] if value.ndim else value)


def as_vector(name: str, value: Any, size: int | None, like: Array) -> Array:
    """A copy, since the user may fill the same buffer again. `size` None takes any length."""
    vector = _as_array(name, value, like)
    if vector.ndim != 1 and sum(length != 1 for length in vector.shape) <= 1:
        vector = namespace(like).reshape(vector, (-1,))
    if vector.ndim != 1 or size not in (None, vector.shape[0]):
        wanted = "be a vector: flatten it" if size is None else f"have shape ({size},)"
        raise ShapeError(f"{name} has shape {tuple(vector.shape)}; it must {wanted}")
    return vector


def as_matrix(name: str, value: Any, shape: tuple[int, int], like: Array) -> Matrix:
    """A dense copy, a CSR copy or an `Operator`."""
    matrix: Matrix
    if isinstance(value, Operator | LinearOperator):
        matrix = _as_operator(name, value, like)
    elif sparse.issparse(value):
        if not isinstance(like, np.ndarray):
            raise TypeError(f"{name} is a SciPy sparse matrix, which needs a NumPy x0")
        _refuse_complex(name, np.empty(0, value.dtype))
        value = value.reshape(1, -1) if value.ndim == 1 else value
        if isinstance(value, sparse.sparray) and value.dtype == like.dtype:
            matrix = copied(value) if value.format == "csr" else value.tocsr()
        else:
            matrix = sparse.csr_array(value, dtype=like.dtype, copy=True)
        matrix.sum_duplicates()
    else:
        matrix = _as_array(name, value, like)
        entries = math.prod(shape)
        if matrix.ndim < 2 and min(shape) <= 1 and math.prod(matrix.shape) == entries:
            matrix = namespace(like).reshape(matrix, shape)
    if (found := tuple(matrix.shape)) != shape:
        cure = "transpose it" if found == shape[::-1] else "give one column for each variable"
        raise ShapeError(f"{name} has shape {found}; it must have shape {shape}: {cure}")
    return matrix


def _as_operator(name: str, value: Operator | LinearOperator, like: Array) -> Operator:
    (m, n), transpose = value.shape, value.T

    def product(subject: str, matrix: Any, size: int, v: Array) -> Array:
        try:
            return as_vector(f"a product with {subject}", matrix @ v, size, like)
        except EvaluationError:
            return full(size, math.nan, like)

    return Operator(
        (m, n),
        partial(product, name, value, m),
        partial(product, f"the transpose of {name}", transpose, n),
        preconditioner=getattr(value, "preconditioner", None),
    )


def _as_array(name: str, value: Any, like: Array) -> Array:
    if isinstance(like, np.ndarray):
        if type(value) is not np.ndarray or value.dtype != like.dtype:
            value = _numeric(name, value)
            _refuse_complex(name, value)
        return np.array(value, dtype=like.dtype)
    if is_torch_array(value):
        value = value.detach()
    if is_array_api_obj(value):
        _refuse_complex(name, value)
    return namespace(like).asarray(convert(value, like), copy=True)


def _numeric(name: str, value: Any) -> np.ndarray:
    try:
        array = to_host(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: {value!r}. Concatenate its parts.") from error
    if array.dtype == object and all(isinstance(entry, Real | Decimal) for entry in array.flat):
        return array.astype(float)  # as from a table with mixed columns
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} is {value!r}; it must be made of real numbers")
    return array


def _refuse_complex(name: str, array: Array) -> None:
    if isinstance(array, np.ndarray | np.generic):
        is_complex = array.dtype.kind == "c"
    else:
        is_complex = namespace(array).isdtype(array.dtype, "complex floating")
    if is_complex:
        raise TypeError(
            f"{name} has dtype {array.dtype}; it must be real. "
            "Treat real and imaginary parts as separate entries."
        )
