import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from matplotlib.image import imread

from trsqp_pinn import Model, Settings
from trsqp_pinn._command.app import execute
from trsqp_pinn._paper.experiments import EXPERIMENTS
from trsqp_pinn._runs.catalogue import Job

QUICK = "--depth 1 --width 5 --labels 30 --pretrain-iterations 0 --warm-up 0 --max-iterations 5"
# The run signals itself once it has a checkpoint: a signal from outside would race with its end.
INTERRUPTED = """
import signal, trsqp_pinn.cli
from trsqp_pinn._training.monitor import Monitor

save = Monitor.save
Monitor.save = lambda self: (save(self), signal.raise_signal(signal.{name}))
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
trsqp_pinn.cli.main()
"""
OWN = """
from trsqp_pinn import PDE, Dirichlet
pde = PDE(domain={domain}, equation=lambda p: p.u_x - 1, conditions=[Dirichlet("x", side="lower")])
"""


def command(line, out):
    return execute([*line.split(), "--out", str(out)])


def test_a_run_writes_its_results_and_never_overwrites_unasked(tmp_path, capsys):
    line = f"train transport --beta -3 --seed 4 {QUICK}"
    assert command(line, tmp_path) == 0
    assert "\x1b" not in capsys.readouterr().out

    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert (metrics["status"], metrics["iterations"]) == ("iteration limit", 5)
    assert metrics["coefficients"] == {"beta": -3}
    assert Settings(**metrics["settings"]).seed == 4
    with np.load(tmp_path / "solution.npz") as solution:
        x, t, u = solution["x"], solution["t"][:, None], solution["u"]
    assert u.shape == (1000, 2560)
    exact = np.sin(x + 3 * t)
    assert metrics["relative_error"] == pytest.approx(
        np.linalg.norm(u - exact) / np.linalg.norm(exact)
    )
    assert metrics["absolute_error"] == pytest.approx(np.abs(u - exact).mean())
    np.testing.assert_allclose(Model.load(tmp_path / "weights.npz")(x=x, t=t[7]), u[7], atol=1e-12)
    assert imread(tmp_path / "figure.png").std() > 0.1

    before = (tmp_path / "metrics.json").read_bytes()
    assert command(line, tmp_path) == 2
    assert "holds a finished run" in capsys.readouterr().err
    assert command("experiment depth", tmp_path) == 2
    assert (tmp_path / "metrics.json").read_bytes() == before


@pytest.mark.parametrize("axes", ["x", "xyz"])
def test_a_pde_from_a_file_replaces_a_run_on_request(axes, tmp_path):
    (tmp_path / "own.py").write_text(OWN.format(domain=dict.fromkeys(axes, (0, 1))))
    for name in ("metrics.json", "notes.txt"):
        (tmp_path / name).write_text("earlier")
    line = f"train {tmp_path / 'own.py'} --depth 1 --width 4 --points 20 9 0 --tolerance 0.01"
    assert command(f"{line} --overwrite", tmp_path) == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["relative_error"] is None
    assert (tmp_path / "notes.txt").read_text() == "earlier"
    with np.load(tmp_path / "solution.npz") as solution:
        assert solution["u"].ndim == len(axes)
        assert np.abs(solution["u"] - solution["x"]).max() < 0.05


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_an_interrupted_run_resumes(name, code, tmp_path, capsys):
    line = f"train transport {QUICK} --method data"
    program = [sys.executable, "-c", INTERRUPTED.format(name=name)]
    ran = subprocess.run(
        [*program, *line.split(), "--out", str(tmp_path)], capture_output=True, text=True
    )
    assert ran.returncode == code, ran.stderr
    assert ("resumes" in ran.stderr) == (name == "SIGINT")

    assert command(f"{line} --beta 2", tmp_path) == 2
    assert "unfinished run with beta=30" in capsys.readouterr().err
    assert command(f"{line} --max-iterations 7", tmp_path) == 0
    assert "(resumed)" in capsys.readouterr().out
    reported = json.loads((tmp_path / "metrics.json").read_text())["history"]["iterations"]
    assert (reported[:2], reported[-1]) == ([1, 2], 7)
    assert not (tmp_path / "checkpoint").exists()


def test_an_unfinished_run_of_format_1_keeps_its_settings(tmp_path, capsys):
    shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "checkpoint")
    assert command("train transport --depth 1 --width 4 --max-iterations 6", tmp_path) == 0
    assert "(resumed)" in capsys.readouterr().out
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    begun = Settings.paper(depth=1, width=4, max_iterations=6, points=[6, 3, 3], tolerance=1e-5)
    assert (Settings(**metrics["settings"]), metrics["iterations"]) == (begun, 6)


def test_observations_from_a_file_take_the_place_of_labels(tmp_path, capsys):
    x, t = np.random.default_rng(0).random((2, 60))
    u = np.sin(np.pi * x) * np.exp(-0.2 * np.pi**2 * t)
    np.savetxt(tmp_path / "rod.csv", np.column_stack([t, x, u]), header="t x probe")
    line = f"train inverse-heat --observations {tmp_path / 'rod.csv'} --depth 2 --width 8"
    assert command(f"{line} --points 150 20 20 --max-iterations 40 --column u=probe", tmp_path) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["unknowns"]["k"] == pytest.approx(0.2, rel=1e-3)
    assert metrics["standard_errors"]["k"] < 1e-3 and "±" in capsys.readouterr().out


def test_a_shape_is_judged_and_drawn_only_inside(tmp_path):
    line = "train poisson-disc --depth 3 --width 12 --points 500 60 0 --max-iterations 60"
    assert command(line, tmp_path) == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["relative_error"] < 3e-3
    with np.load(tmp_path / "solution.npz") as solution:
        assert np.isfinite(solution["u"]).mean() == pytest.approx(np.pi / 4 * 15 / 16, abs=0.01)


def test_two_runs_do_not_share_a_directory(tmp_path, capsys):
    with FileLock(tmp_path / ".lock"):
        assert command("train transport --overwrite", tmp_path) == 2
    assert "another run is writing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train heat", "'heat' is not known"),
        ("train missing.py", "does not exist"),
        ("train transport --observations missing.csv", "missing.csv"),
        ("train transport --column u", "NAME=TITLE"),
        ("train transport --column u=T", "--observations"),
        ("train wave --overtone 1.5", "--overtone"),
        ("train transport --alpha 3", "no coefficient alpha; it has beta"),
        ("train transport --beta nan", "must be finite"),
        ("train transport --beta fast", "--beta"),
        ("train transport --betta 3", "--beta"),
        ("train transport --method adam", "'adam'"),
        ("train transport --labels -1", "labels=-1"),
        ("train transport --time-limit 0", "time_limit=0"),
        ("train transport --points 0 0 0", "not all zero"),
        ("train transport --labels 0 --method data", "needs labels"),
        ("train reaction-diffusion --tau -2", "tau=-2"),
        ("experiment depth --values 1.5", "depth=1.5"),
        ("experiment depth --values deep", "must be a number"),
        ("experiment hessians --values exact", "'exact' is not known"),
        ("experiment sweep --problems heat", "'heat'"),
        ("experiment sweep --methods adam", "'adam'"),
    ],
)
def test_a_bad_argument_gets_one_line(line, message, tmp_path, capsys):
    assert command(line, tmp_path / "out") == 2
    [printed] = capsys.readouterr().err.splitlines()
    assert message in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "line", ["", "train", "experiment", *(f"experiment {e}" for e in EXPERIMENTS)]
)
def test_help(line, capsys):
    assert execute([*line.split(), "--help"]) == 0
    assert "Usage" in capsys.readouterr().out


@pytest.mark.parametrize(
    "given", [{"constraints": "exact"}, {"hessian": "sr1"}, {"method": "soft"}]
)
def test_the_papers_methods_take_the_papers_settings(given):
    pde, settings, _ = Job("reaction-diffusion", settings=given).resolve()
    assert (settings.labels, settings.depth, settings.width) == (1000, 4, 50)
    assert (settings.points, pde.conditions[0].order) == ((3, 2, 2), 0)
    pde, settings, _ = Job(
        "reaction-diffusion",
    ).resolve()
    assert (settings, pde.conditions[0].order) == (Settings(labels=1000), 1)


HIDE = """
import sys
class Hider:
    def find_spec(name, *_):
        if name in {}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Hider)
"""
TRAIN = "from trsqp_pinn import equations, train; train(equations.poisson())"
EXTRA = "jax torch distributed filelock joblib matplotlib rich shapely threadpoolctl typer"


@pytest.mark.parametrize(
    ("missing", "program", "last_line"),
    [
        (EXTRA, "from trsqp_pinn.cli import main; main()", "error: trsqp-pinn needs"),
        (EXTRA, TRAIN, "ImportError: training needs threadpoolctl"),
        ("jax", TRAIN, "ImportError: trsqp_jax needs JAX"),
    ],
    ids=["command", "training", "framework"],
)
def test_a_missing_extra_is_named(missing, program, last_line):
    program = HIDE.format(missing.split()) + program
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    line = ran.stderr.splitlines()[-1]
    assert line.startswith(last_line) and "install the extra" in line
