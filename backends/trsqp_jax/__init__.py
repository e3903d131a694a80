"""Constrained minimisation of JAX functions over pytrees."""

try:
    import jax as _jax  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError("trsqp_jax needs JAX: install the extra, trsqp[jax]") from error

from trsqp.adapter import between, pointwise
from trsqp_jax._batch import minimize_batch
from trsqp_jax._minimize import minimize
from trsqp_jax._problem import Problem

__all__ = ["Problem", "between", "minimize", "minimize_batch", "pointwise"]
