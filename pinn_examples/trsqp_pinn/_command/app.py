"""The commands and their options. An option that is left out takes the problem's default."""

import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any
from warnings import catch_warnings, simplefilter

import typer

from trsqp_pinn._command.display import findings, progress_display
from trsqp_pinn._paper.experiments import EXPERIMENTS, PROBLEMS, Experiment
from trsqp_pinn._paper.report import Study
from trsqp_pinn._paper.workers import Outcome, run_all
from trsqp_pinn._runs.catalogue import BUILT_IN, Job
from trsqp_pinn._runs.directory import FIGURE, METRICS, as_begun, is_resumable, run, title
from trsqp_pinn._settings import (
    BackendName,
    Constraints,
    FirstLayer,
    Hessian,
    Method,
    Objective,
    Settings,
)

FAILED, REFUSED, INTERRUPTED = 1, 2, 130
COEFFICIENTS = (
    "beta",
    "alpha",
    "tau",
    "zeta",
    "nu",
    "kappa",
    "epsilon",
    "kx",
    "ky",
    "speed",
    "overtone",
    "reynolds",
)
PAPER, PLAIN = Settings.paper(), Settings()

app = typer.Typer(
    help="Train physics-informed neural networks under hard constraints.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
experiments = typer.Typer(
    help="Run one of the paper's experiments; a rerun skips what is finished."
)
app.add_typer(experiments, name="experiment")


def _coefficient(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Coefficients", show_default=False)


def _setting(panel: str, name: str, text: str, *flags: str) -> Any:
    paper, plain = getattr(PAPER, name), getattr(PLAIN, name)
    default = str(plain) if paper == plain else f"{plain or 0}; the paper's {paper}"
    return typer.Option(*flags, help=text, rich_help_panel=panel, show_default=default)


DATA, METHOD, LIMITS = "Data, network and points", "Method", "Stopping"
Backend = Annotated[BackendName | None, _setting(METHOD, "backend", "Framework.")]
PretrainIterations = Annotated[
    int | None, _setting(METHOD, "pretrain_iterations", "L-BFGS iterations on ‖c‖²; 0 is off.")
]
WarmUp = Annotated[
    int | None, _setting(METHOD, "warm_up", "L-BFGS iterations on the data alone; 0 is off.")
]
TimeLimit = Annotated[float | None, _setting(LIMITS, "time_limit", "Seconds of training.")]
MaxIterations = Annotated[int | None, _setting(LIMITS, "max_iterations", "Of the main phase.")]


@app.command()
def train(
    context: typer.Context,
    problem: Annotated[
        str, typer.Argument(help=f"{', '.join(BUILT_IN)}, or a .py file that defines `pde`.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="Directory for the results.", show_default="runs/PROBLEM")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier run in that directory.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Of the weights, points and noise.")] = 0,
    beta: Annotated[float | None, _coefficient("Speed of transport (30).")] = None,
    alpha: Annotated[
        float | None, _coefficient("Rate of reaction (30) and reaction-diffusion (20).")
    ] = None,
    tau: Annotated[float | None, _coefficient("Diffusivity of reaction-diffusion (2).")] = None,
    zeta: Annotated[float | None, _coefficient("Sharpness of their initial bump (2).")] = None,
    nu: Annotated[
        float | None, _coefficient("Viscosity of burgers (0.05) and burgers-shock (0.01/π).")
    ] = None,
    kappa: Annotated[float | None, _coefficient("What inverse-heat must find (0.3).")] = None,
    epsilon: Annotated[float | None, _coefficient("Diffusivity of allen-cahn (1e-4).")] = None,
    kx: Annotated[float | None, _coefficient("Waves of helmholtz along x (1).")] = None,
    ky: Annotated[float | None, _coefficient("And along y (4).")] = None,
    speed: Annotated[float | None, _coefficient("Of wave (2).")] = None,
    overtone: Annotated[int | None, _coefficient("Its second mode (4).")] = None,
    reynolds: Annotated[float | None, _coefficient("Reynolds number of kovasznay (40).")] = None,
    observations: Annotated[
        Path | None,
        typer.Option(
            help="CSV file with a column for each axis and measured field.", rich_help_panel=DATA
        ),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            help="The title of a column in that file. Repeat it for each.",
            metavar="NAME=TITLE",
            rich_help_panel=DATA,
        ),
    ] = None,
    labels: Annotated[
        int | None,
        typer.Option(
            help="Noisy values of the solution.",
            rich_help_panel=DATA,
            show_default="1000 for the paper's problems, 200 for inverse-heat, else 0",
        ),
    ] = None,
    noise: Annotated[float | None, _setting(DATA, "noise", "Its largest size.")] = None,
    depth: Annotated[int | None, _setting(DATA, "depth", "Hidden layers.")] = None,
    width: Annotated[int | None, _setting(DATA, "width", "Units in each.")] = None,
    first_layer: Annotated[
        FirstLayer | None, _setting(DATA, "first_layer", "Its activation.")
    ] = None,
    points: Annotated[
        tuple[int, int, int] | None,
        typer.Option(
            help="Points of the equation, each boundary condition and each initial condition.",
            metavar="PDE BC IC",
            rich_help_panel=DATA,
            show_default="1200 120 120; few for exact constraints with data",
        ),
    ] = None,
    pretrain_points: Annotated[
        int | None, _setting(DATA, "pretrain_points", "Points of each kind in pretraining.")
    ] = None,
    method: Annotated[Method | None, _setting(METHOD, "method", "'data' ignores the PDE.")] = None,
    constraints: Annotated[
        Constraints | None,
        _setting(METHOD, "constraints", "'exact' selects the paper's method and settings."),
    ] = None,
    backend: Backend = None,
    hessian: Annotated[
        Hessian | None, _setting(METHOD, "hessian", "Implies exact constraints.")
    ] = None,
    memory: Annotated[int | None, _setting(METHOD, "memory", "Pairs that it keeps.")] = None,
    objective: Annotated[
        Objective | None, _setting(METHOD, "objective", "Of the squared misfits.")
    ] = None,
    weight: Annotated[float | None, _setting(METHOD, "weight", "μ of the soft method.")] = None,
    stage_iterations: Annotated[
        int | None, _setting(METHOD, "stage_iterations", "L-BFGS iterations for each penalty.")
    ] = None,
    pretrain_iterations: PretrainIterations = None,
    warm_up: WarmUp = None,
    time_limit: TimeLimit = None,
    max_iterations: MaxIterations = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="On the largest residual at fresh points, relative to its terms.",
            rich_help_panel=LIMITS,
            show_default="none; 1e-5, and absolute, unless the constraints are relaxed",
        ),
    ] = None,
    early_stop: Annotated[
        bool | None, _setting(LIMITS, "early_stop", "Stop when progress levels off.")
    ] = None,
) -> None:
    """Train one network. After an interruption, the same command resumes."""
    coefficients = {k: v for k in COEFFICIENTS if (v := context.params[k]) is not None}
    job = Job(problem, coefficients, _given_settings(context), observations, _titles(column))
    out = out or Path("runs") / Path(problem).stem
    if resumes := is_resumable(out) and not overwrite:
        job = as_begun(job, out)
    _, settings, description = job.resolve()
    with progress_display(settings.time_limit) as show, catch_warnings(record=True) as doubts:
        simplefilter("default", RuntimeWarning)
        metrics = run(job, out, overwrite=overwrite, callback=show)
    print(f"{title(description)}{' (resumed)' * resumes}: {_verdict(metrics)}")
    for line in findings(metrics):
        print(line)
    for doubt in doubts:
        print("warning:", doubt.message, file=sys.stderr)
    print(f"results are in {out}; the picture is {out / FIGURE}")


def _add_experiment(name: str, experiment: Experiment) -> None:
    @experiments.command(name, help=experiment.summary)
    def command(
        context: typer.Context,
        out: Annotated[Path, typer.Option(help="Directory for the results.")] = Path("runs", name),
        problems: Annotated[
            str, typer.Option(help="Only these, with commas.", show_default="all three")
        ] = "",
        methods: Annotated[str, typer.Option(help="With commas.")] = ",".join(experiment.methods),
        values: Annotated[
            str, typer.Option(help="Of what varies, with commas.", show_default="the paper's")
        ] = "",
        seeds: Annotated[int, typer.Option(help="Runs of each entry.", min=1)] = 1,
        jobs: Annotated[
            int | None, typer.Option(help="Runs at once.", min=1, show_default="one for each core")
        ] = None,
        scheduler: Annotated[
            str | None, typer.Option(help="Address of a Dask cluster to run on.", metavar="ADDRESS")
        ] = None,
        backend: Backend = None,
        pretrain_iterations: PretrainIterations = None,
        warm_up: WarmUp = None,
        time_limit: TimeLimit = None,
        max_iterations: MaxIterations = None,
    ) -> None:
        if unknown := set(_items(problems)) - set(PROBLEMS):
            raise ValueError(f"the problem {unknown.pop()!r} is not one of {', '.join(PROBLEMS)}")
        study = Study.narrowed(
            experiment,
            range(seeds),
            _given_settings(context),
            problems=_items(problems),
            methods=_items(methods),
            values=_items(values),
        )
        _conduct(study, out, jobs or -1, scheduler)


for _name, _experiment in EXPERIMENTS.items():
    _add_experiment(_name, _experiment)


def _conduct(study: Study, out: Path, workers: int, scheduler: str | None) -> None:
    if (out / METRICS).exists():
        raise FileExistsError(f"{out} holds a run of train; choose another --out")
    cells = study.jobs()

    def report(job: Job, outcome: Outcome, remaining: int) -> None:
        cell = next(cell for cell in cells if cells[cell] is job)
        where = f"{cell.problem}, {cell.name} {cell.value}, {cell.method}, seed {cell.seed}"
        print(f"[{remaining} to go] {where}: {_verdict(outcome)}", flush=True)

    print(f"{len(cells)} runs, kept in {out / 'runs'}", flush=True)
    outcomes = run_all(
        list(cells.values()), out / "runs", workers=workers, scheduler=scheduler, report=report
    )
    print(study.write(dict(zip(cells, outcomes, strict=True)), out))
    print(f"table.md, runs.csv and figure.png are in {out}")
    if failures := sum("failure" in outcome for outcome in outcomes):
        print(
            f"error: {failures} run(s) failed; the same command tries them again", file=sys.stderr
        )
        raise typer.Exit(FAILED)


def _given_settings(context: typer.Context) -> dict[str, Any]:
    given = {field.name: context.params.get(field.name) for field in fields(Settings)}
    return {name: value for name, value in given.items() if value not in (None, ())}


def _titles(pairs: Sequence[str] | None) -> dict[str, str]:
    if wrong := [pair for pair in pairs or () if "=" not in pair]:
        raise ValueError(f"--column {wrong[0]} must be NAME=TITLE, such as u=Temperature")
    return dict(pair.split("=", 1) for pair in pairs or ())


def _items(text: str) -> list[str]:
    return list(dict.fromkeys(item.strip() for item in text.split(",") if item.strip()))


def _verdict(outcome: Outcome) -> str:
    if "failure" in outcome:
        return f"failed: {outcome['failure']}"
    verdict = "{status} after {iterations} iterations and {seconds:.0f} s".format(**outcome)
    if outcome["relative_error"] is None:
        return verdict
    errors = "relative error {relative_error:.2e}, absolute {absolute_error:.2e}"
    return f"{verdict}; {errors.format(**outcome)}"


def execute(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status. Whatever is refused gets one line."""
    try:
        status = app(list(arguments) or ["--help"], "trsqp-pinn", standalone_mode=False) or 0
    except typer.TyperException as error:
        return _refuse(error.format_message())
    except (ValueError, OSError, ImportError) as error:
        return _refuse(str(error))
    if status == INTERRUPTED:
        print(
            "interrupted; the same command, without --overwrite, resumes any work that is left",
            file=sys.stderr,
        )
    return status


def _refuse(message: str) -> int:
    print("error:", " ".join(message.split()), file=sys.stderr)
    return REFUSED
