"""What the JAX and PyTorch adapters share. Use it to write an adapter for another framework."""

from trsqp.adapter._nests import Layout, Nest, children, leaves, map_leaves, refill, spell
from trsqp.adapter._problem import AutodiffProblem, on_host
from trsqp.adapter._statement import (
    Block,
    JacobianKind,
    Statement,
    between,
    count_points,
    pointwise,
)

__all__ = [
    "AutodiffProblem",
    "Block",
    "JacobianKind",
    "Layout",
    "Nest",
    "Statement",
    "between",
    "children",
    "count_points",
    "leaves",
    "map_leaves",
    "on_host",
    "pointwise",
    "refill",
    "spell",
]
