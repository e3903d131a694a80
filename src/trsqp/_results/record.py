"""The figures of each iteration. One record feeds the callback, the history and the table."""

from dataclasses import dataclass
from functools import reduce


@dataclass(frozen=True, slots=True)
class Iteration:
    """Iteration 0 is the start.

    Attributes:
        nit: Its number. Rejected steps count.
        fun, optimality, constr_violation: As in `Result`, at the point after it.
        radius: The trust radius for the next step.
        step_length: The length of the step tried.
        ratio: The merit function's actual reduction over the predicted one.
        penalty: The weight of the violation in the merit function.
        barrier: The barrier parameter; zero without bounds and inequalities.
        accepted: Whether the step was taken.
        restoring: Whether the solver is lowering the violation alone.
        seconds: The solver's running time so far.
    """

    nit: int
    fun: float
    optimality: float
    constr_violation: float
    radius: float
    step_length: float
    ratio: float
    penalty: float
    barrier: float
    accepted: bool
    restoring: bool
    seconds: float


class Iterations(tuple[Iteration, ...]):
    """A tuple that does not flood the printout of a result."""

    def __repr__(self) -> str:
        return f"<{len(self)} iteration records>"


@dataclass(frozen=True, slots=True, repr=False, eq=False)
class History:
    """A linked list, so that states share their past."""

    latest: Iteration
    earlier: "History | None" = None

    @classmethod
    def of(cls, first: Iteration, *later: Iteration) -> "History":
        return reduce(lambda earlier, record: cls(record, earlier), later, cls(first))

    def records(self) -> tuple[Iteration, ...]:
        records, link = [self.latest], self.earlier
        while link is not None:
            records.append(link.latest)
            link = link.earlier
        return Iterations(reversed(records))


HEADER = (
    f"{'iter':>5} {'objective':>15} {'violation':>10} {'optimality':>10} {'step':>9} "
    f"{'ratio':>9} {'radius':>9} {'penalty':>9} {'barrier':>9}"
)


def table_row(record: Iteration) -> str:
    notes = " restoring" * record.restoring + " rejected" * (not record.accepted)
    return (
        f"{record.nit:5d} {record.fun:15.8e} {record.constr_violation:10.2e} "
        f"{record.optimality:10.2e} {record.step_length:9.2e} {record.ratio:9.3g} "
        f"{record.radius:9.2e} {record.penalty:9.2e} {record.barrier:9.2e}{notes}"
    )
