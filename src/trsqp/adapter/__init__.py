"""What the JAX and PyTorch adapters share. Use it to write an adapter for another framework."""

from trsqp.adapter._batch import Lockstep, count_members, dims_of
from trsqp.adapter._fields import UNKNOWNS, Fields, blank_fields, fields_of
from trsqp.adapter._nests import Layout, Nest, children, leaves, map_leaves, refill, spell
from trsqp.adapter._problem import AutodiffProblem, Patterns
from trsqp.adapter._result import Result, nested_callback
from trsqp.adapter._sensitivity import KKTSystem
from trsqp.adapter._statement import (
    Block,
    JacobianKind,
    Limits,
    Statement,
    between,
    count_points,
    pointwise,
    with_scale,
)

__all__ = [
    "UNKNOWNS",
    "AutodiffProblem",
    "Block",
    "Fields",
    "JacobianKind",
    "KKTSystem",
    "Layout",
    "Limits",
    "Lockstep",
    "Nest",
    "Patterns",
    "Result",
    "Statement",
    "between",
    "blank_fields",
    "children",
    "count_members",
    "count_points",
    "dims_of",
    "fields_of",
    "leaves",
    "map_leaves",
    "nested_callback",
    "pointwise",
    "refill",
    "spell",
    "with_scale",
]
