"""Results and states in the structure of the user's own variables and constraints."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from trsqp._arrays import Given
from trsqp._results import result
from trsqp._results.state import State
from trsqp._status import Status
from trsqp.adapter._nests import Layout, Nest
from trsqp.adapter._statement import Statement


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(result.Result):
    """A `trsqp.Result` whose arrays are nested.

    Attributes:
        x, gradient, bound_multipliers: Like x0.
        constraints, multipliers: Like the values of `constraints`.
        inequalities, inequality_multipliers: Like the values of `inequalities`.
    """

    inequalities: Nest
    inequality_multipliers: Nest

    @property
    def success(self) -> Any:
        return self.status == Status.SUCCESS  # an array, where a batch makes the status one

    @classmethod
    def nested(
        cls,
        flat: Mapping[str, Any],
        statement: Statement,
        variables: Layout,
        rows: Sequence[Layout],
    ) -> Self:
        """From the fields of a flat result, or of a batch of them."""
        ends = [0, *itertools.accumulate(layout.size for layout in rows)]

        def groups(vector: Given) -> list[Nest]:
            spans = zip(rows, ends, ends[1:], strict=False)
            nests = statement.regroup(
                [layout.unflatten(vector[..., a:b]) for layout, a, b in spans]
            )
            return [variables.native(vector[..., :0]) if nest is None else nest for nest in nests]

        fields = {name: value for name, value in flat.items() if name != "scale"}
        for name in ("x", "gradient", "bound_multipliers"):
            fields[name] = variables.unflatten(flat[name])
        fields["constraints"], fields["inequalities"] = groups(flat["constraints"])
        fields["multipliers"], fields["inequality_multipliers"] = groups(flat["multipliers"])
        return cls(**fields)

    @classmethod
    @contextlib.contextmanager
    def nesting_interrupts(
        cls, statement: Statement, variables: Layout, rows: Sequence[Layout]
    ) -> Iterator[None]:
        """Around a solve, so that the `result` which Ctrl-C carries is nested too."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if type(flat := vars(interrupt).get("result")) is result.Result:
                vars(interrupt)["result"] = cls.nested(vars(flat), statement, variables, rows)
            raise


class NestedState:
    """A `trsqp.State` whose `x` has the structure of x0."""

    def __init__(self, state: State, variables: Layout) -> None:
        self._state, self._variables = state, variables

    @property
    def x(self) -> Nest:
        return self._variables.unflatten(self._state.x)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_state"), name)

    def __repr__(self) -> str:
        return repr(self._state)


def nested_callback(callback: Callable | None, variables: Layout) -> Callable | None:
    if not callable(callback):
        return callback  # the core says what is wrong with it
    return lambda state: callback(NestedState(state, variables))
