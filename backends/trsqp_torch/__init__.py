"""Constrained minimisation of PyTorch functions over tensors and modules."""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError("trsqp_torch needs PyTorch: install the extra, trsqp[torch]") from error

from trsqp.adapter import between, pointwise
from trsqp_torch._batch import minimize_batch
from trsqp_torch._layout import write_back
from trsqp_torch._minimize import minimize
from trsqp_torch._problem import Problem

__all__ = ["Problem", "between", "minimize", "minimize_batch", "pointwise", "write_back"]
