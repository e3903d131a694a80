"""Which rows of g are affine in x."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

# Operations whose jumps do not show in their derivatives
JUMPS = frozenset(
    getattr(ca, f"OP_{name}")
    for names in ("FLOOR CEIL SIGN COPYSIGN FMOD REMAINDER", "LT LE EQ NE NOT AND OR FIND LOW")
    for name in names.split()
)


def has_constant_gradient(g: Any, x: Any) -> np.ndarray:
    """A mask of the rows. Their gradients may depend on the parameters."""
    if not (g.numel() and x.numel()):
        return np.ones(g.numel(), bool)
    return ~np.array(ca.which_depends(g, x, 2, True))


def linear_rows(g: Any, inputs: list[Any]) -> np.ndarray:
    """Those that are sure to be affine: x + floor(x) has a constant gradient too."""
    is_linear = has_constant_gradient(g, inputs[0])
    candidates = ca.Function("candidates", inputs, [entries(g, is_linear)])
    return is_linear & (not any(map(_may_jump, [candidates, *candidates.find_functions()])))


def _may_jump(function: ca.Function) -> bool:
    """A map is as its function is. Of a black box nothing is known."""
    if function.is_a("SXFunction") or function.is_a("MXFunction"):
        return not JUMPS.isdisjoint(map(function.instruction_id, range(function.n_instructions())))
    if not function.is_a("Map"):
        return True
    mapped = function.get_function("f")
    return any(map(_may_jump, [mapped, *mapped.find_functions()]))


def entries(g: Any, is_wanted: np.ndarray) -> Any:
    """An index into an MX would evaluate all of it, so leave out the parts that are not needed."""
    parts = list(_parts(g))
    masks = np.split(is_wanted, np.cumsum([part.numel() for part in parts[:-1]], dtype=int))
    wanted = [
        part[np.flatnonzero(mask).tolist()]
        for part, mask in zip(parts, masks, strict=True)
        if mask.any()
    ]
    return ca.vertcat(type(g)(0, 1), *wanted)


def _parts(g: Any) -> Iterator[Any]:
    if isinstance(g, ca.MX) and g.is_op(ca.OP_VERTCAT):
        for i in range(g.n_dep()):
            yield from _parts(g.dep(i))
    else:
        yield g
