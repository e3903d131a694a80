"""What messages call the variables and the constraints."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Names(NamedTuple):
    variables: Sequence[Any] | None = None
    constraints: Sequence[Any] | None = None

    @classmethod
    def of(cls, problem: Any) -> "Names":
        names = getattr(problem, "names", None)
        if names is None:
            return cls()
        if isinstance(names, str) or len(names) != 2:
            raise ValueError(
                f"names is {names!r}; it must be a pair (of the variables, of the constraints), "
                "each a list or None"
            )
        return cls(*names)

    def variable(self, i: int) -> str:
        return _name(self.variables, i) or f"x[{i}]"

    def constraint(self, j: int) -> str:
        return f"constraint {_name(self.constraints, j) or j}"

    def row(self, j: int) -> str:
        """For a list of constraints, where a name needs no word before it."""
        return _name(self.constraints, j) or f"constraint {j}"


def _name(names: Sequence[Any] | None, i: int) -> str:
    return "" if names is None or i >= len(names) or names[i] is None else str(names[i])
