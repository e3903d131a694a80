"""The paper's experiments as data: which runs there are, and where each goes in its table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, get_args

from trsqp_pinn._runs.catalogue import PAPER_POINTS, Job
from trsqp_pinn._settings import Method

Changes = Mapping[str, Any]  # to the settings

PROBLEMS = tuple(PAPER_POINTS)
HARD = ("trsqp", "penalty", "augmented-lagrangian")
SIGNED = (-50, -40, -30, -20, -10, -1, 1, 10, 20, 30, 40, 50)


class Axis(NamedTuple):
    """What one panel varies: a coefficient of its problem, or else a setting."""

    problem: str
    name: str
    values: Sequence[Any]
    setting: Callable[[str, Any], Changes] | None = None  # (problem, value) -> changes

    def job(self, value: Any, settings: Changes) -> Job:
        if self.setting is None:
            return Job(self.problem, {self.name: value}, settings)
        return Job(self.problem, {}, {**settings, **self.setting(self.problem, value)})


@dataclass(frozen=True)
class Experiment:
    summary: str
    axes: Sequence[Axis]
    methods: Sequence[str] = HARD
    settings: Changes = field(default_factory=dict)
    against_time: bool = False  # what the figure shows


def _varying(
    name: str, values: Sequence[Any], setting: Callable[[str, Any], Changes] | None = None
) -> list[Axis]:
    change = setting or (lambda problem, value: {name: value})
    return [Axis(problem, name, values, change) for problem in PROBLEMS]


def _more_points(problem: str, factor: int) -> Changes:
    return {"points": tuple(factor * count for count in PAPER_POINTS[problem])}


EXPERIMENTS = {
    "sweep": Experiment(
        "Errors against beta and alpha (the paper's figure 1).",
        [
            Axis("transport", "beta", SIGNED),
            Axis("reaction", "alpha", SIGNED),
            Axis("reaction-diffusion", "alpha", SIGNED),
        ],
    ),
    "diffusion": Experiment(
        "Errors against tau in reaction-diffusion (the rest of figure 1).",
        [Axis("reaction-diffusion", "tau", (2, 4, 6, 8, 10))],
    ),
    "methods": Experiment(
        "All five methods at equal wall time, with the objective as a sum and as a mean.",
        _varying("objective", ("sum", "mean")),
        methods=get_args(Method),
        settings={"early_stop": False},
        against_time=True,
    ),
    "hessians": Experiment(
        "trSQP with damped BFGS, SR1 and the identity (table 1).",
        _varying("hessian", ("bfgs", "sr1", "identity")),
        methods=("trsqp",),
    ),
    "weight": Experiment(
        "The soft-constrained PINN against its weight beside the mean misfit (table 2).",
        _varying("weight", (0.001, 0.01, 0.1, 1, 10, 100, 1000)),
        methods=("soft",),
        settings={"objective": "mean", "pretrain_iterations": 0, "warm_up": 0},
    ),
    "pretraining": Experiment(
        "With and without pretraining (table 3).",
        _varying(
            "pretraining",
            ("off", "on"),
            lambda problem, value: {"pretrain_iterations": 0} if value == "off" else {},
        ),
        settings={"warm_up": 0},
    ),
    "labels": Experiment(
        "Errors against the number of labels.", _varying("labels", (100, 200, 500, 1000))
    ),
    "pretrain-points": Experiment(
        "Errors against the pretraining points of each kind.",
        _varying("pretrain_points", (10, 15, 50, 100)),
    ),
    "depth": Experiment("Errors against the hidden layers.", _varying("depth", (1, 2, 3, 4))),
    "width": Experiment(
        "Errors against the layers' width.", _varying("width", (10, 20, 30, 40, 50))
    ),
    "constraints": Experiment(
        "Errors against the number of constraints, as a multiple of the paper's.",
        _varying("multiple", (1, 4, 16), _more_points),
        methods=("trsqp", "soft"),
    ),
}
