"""The answer to an `.nl` file, and its `.sol` file."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from trsqp import Result, Status
from trsqp_ampl._header import Header
from trsqp_ipopt import ending


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The answer to an `.nl` file, in the file's order and sense.

    A dual is the change of the objective for a unit change of its limit, as in AMPL.

    Attributes:
        status, message: Why the solve ended. The message has the model's names.
        x, objective: The last point, and the objective there.
        duals: Those of the constraints.
        lower_duals, upper_duals: Those of the bounds.
        iterations: Rejected steps count.
    """

    status: Status
    message: str
    x: np.ndarray
    objective: float
    duals: np.ndarray
    lower_duals: np.ndarray
    upper_duals: np.ndarray
    iterations: int
    _header: Header
    _is_shown: bool = False  # the table of iterations ends in the message
    _result: Result | None = None  # of the solve that found x

    def report(self) -> str:
        """As `trsqp.Result.report`, with the model's names and in its sense."""
        if self._result is None:
            return self.message
        return replace(self._result, status=self.status, message=self.message).report()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the `.sol` file that AMPL, JuMP and Pyomo read."""
        Path(path).write_text("\n".join([*map(str, self._lines()), ""]), encoding="utf-8")

    def _lines(self) -> Iterator[object]:
        yield from (f"trsqp: {self.message}", "", "Options")
        count, *options = self._header.options or ["0"]
        options, tolerance = options[: int(count)], options[int(count) :][:1]
        # AMPL counts the tolerance that may follow its options as two of them.
        yield from (len(options) + 2 * len(tolerance), *options)
        yield from (self.duals.size, self.duals.size, self.x.size, self.x.size, *tolerance)
        yield from map(repr, [*self.duals.tolist(), *self.x.tolist()])
        yield f"objno 0 {ending(self.status).ampl_code}"
        for name, duals in (("ipopt_zL_out", self.lower_duals), ("ipopt_zU_out", self.upper_duals)):
            yield from (f"suffix 4 {duals.size} {len(name) + 1} 0 0", name)
            yield from [f"{i} {dual!r}" for i, dual in enumerate(duals.tolist())]
