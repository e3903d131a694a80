"""The exceptions that pass between a problem's functions and the solver."""


class EvaluationError(Exception):
    """Raise this in a function that is undefined at its argument, as when a simulation fails.

    The solver treats it as it does a NaN: it steps back, and tries a nearer point.
    """


class BudgetSpent(Exception):
    """The next evaluation would exceed `max_evaluations`. The solver catches this itself."""
