"""Pyomo's `Complementarity`, in the form that its writer of `.nl` files takes.

Pyomo's own transformation, `mpec.nl`, changes the model for good, and fails on a fixed variable.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, ConstraintList, VarList, value
from pyomo.mpec import Complementarity

LOWER, UPPER = 1, 2  # the bits by which a row of the file names the bounds that it complements


@contextmanager
def stand_ins(model: Any) -> Iterator[dict[int, str]]:
    """Replace the conditions for a while. It gives the names of the new parts, by their `id`."""
    conditions = list(model.component_data_objects(Complementarity, active=True))
    if not conditions:
        yield {}
        return
    model.add_component(unique_component_name(model, "trsqp"), block := Block(concrete=True))
    try:
        block.variables, block.rows = VarList(), ConstraintList()
        names: dict[int, str] = {}
        for condition in conditions:
            names |= {id(part): name for part, name in _restated(condition, block)}
            condition.deactivate()
        yield names
    finally:
        model.del_component(block)
        for condition in conditions:
            condition.activate()


def _restated(condition: Any, block: Any) -> Iterator[tuple[Any, str]]:
    """Each side gets a variable: the writer would drop a constant from the row."""
    sides = [condition._canonical_expression(side) for side in condition._args]
    for equation in (side for side in sides if len(side) == 2):
        yield block.rows.add(equation[1] == equation[0]), condition.name
        return
    counts = [(lower is not None) + (upper is not None) for lower, _, upper in sides]
    if sum(counts) != 2:
        raise ValueError(f"the condition {condition.name} must have exactly two finite bounds")
    if counts == [1, 1]:
        bodies = [upper - body if lower is None else body - lower for lower, body, upper in sides]
        bounds, ends = (0, None), LOWER
    else:
        (lower, boxed, upper), (_, free, _) = sides if counts[0] else sides[::-1]
        bodies, bounds, ends = [boxed, free], (value(lower), value(upper)), LOWER | UPPER
    partner, other = variables = block.variables.add(), block.variables.add()
    partner.bounds = bounds
    for side, (variable, body) in enumerate(zip(variables, bodies, strict=True), start=1):
        variable.set_value(_start(body), skip_validation=True)
        yield variable, f"{condition.name}.side[{side}]"
        yield block.rows.add(variable == body), f"{condition.name}.definition[{side}]"
    # The writer looks for two attributes, which only a scalar constraint can be given.
    block.add_component(f"pair{len(block.rows)}", row := Constraint(expr=other >= 0))
    row._complementarity, row._vid = ends, id(partner)
    yield row, f"{condition.name}.side[2]"


def _start(body: Any) -> float | None:
    try:
        found = value(body, exception=False)
    except (ArithmeticError, ValueError):
        return None
    return None if isinstance(found, complex) else found
