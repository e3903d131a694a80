"""Checkpoints: a NumPy .npz archive of plain arrays, one of which is a JSON header.

Derivatives and factors are not stored. They follow from x, so loading evaluates them again.
"""

import json
import os
import uuid
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trsqp._arrays import Array, convert, epsilon, max_norm, to_host
from trsqp._curvature import Curvature, DenseCurvature, LimitedCurvature
from trsqp._differences.hessian import Pattern
from trsqp._driver.answer import Answer
from trsqp._driver.iterate import Iterate, Memory, Restoration
from trsqp._driver.method import Method
from trsqp._driver.progress import Progress
from trsqp._models.barrier import BarrierModel
from trsqp._models.interior import Interior
from trsqp._models.model import Model, Setting, StartModel
from trsqp._options import Options
from trsqp._problem.checks import as_start
from trsqp._problem.evaluator import Counts, Evaluator
from trsqp._problem.point import Accuracy, Noise, Point, Values
from trsqp._problem.presolve import Lines, Presolve
from trsqp._problem.protocol import Problem
from trsqp._problem.residuals import Residuals
from trsqp._problem.units import Units
from trsqp._results.format import FORMAT, MODELS, RECORD, RECORDS, VERSION, Entries, upgraded
from trsqp._results.record import History, Iteration
from trsqp._status import Status
from trsqp._step.subproblem import Region

FilePath = str | os.PathLike[str]

LINES = ("absorbed_rows", "absorbed_columns", "absorbed_slopes", "absorbed_offsets")


class Saved(NamedTuple):
    status: Status | None
    iterate: Iterate
    history: History
    counts: Counts
    answer: Any  # an `Answer`; for `save`, None will do while the solve is running
    latest: Array | None


def save(path: FilePath, saved: Saved) -> None:
    status, iterate, history, counts, answer, latest = saved
    model, point = iterate.model, iterate.model.point
    records = {
        "counts": counts,
        "restoration": iterate.restoration,
        "progress": iterate.progress,
        "region": iterate.region,
        "memory": iterate.memory,
    }
    scalars: Entries = {
        "format": FORMAT,
        "version": VERSION,
        "status": None if status is None else status.name,
        "model": next(name for name, kind in MODELS.items() if type(model) is kind),
        "f": point.f,
        "noise": point.accuracy.noise.f,
        "has_subproblem": iterate.subproblem is not None,
        "was_evaluated_last": latest is not None and max_norm(latest - point.x) == 0,
    }
    for name, record in records.items():
        keys = RECORDS[name].items()
        scalars[name] = record and {key: getattr(record, field) for key, field in keys}
    arrays = {
        "x": point.x * point.units.scale,
        "c": point.c,
        "start": iterate.memory.start,
        "weights": model.weights,
        "x_scale": point.units.scale,
        "origin": point.units.origin,
        "row_noise": point.accuracy.noise.c,
        "estimate": model.estimate,
        "bound_guess": getattr(model, "bound_guess", None),
        "curvatures": getattr(model, "curvatures", None),
        "history": np.array(list(map(attrgetter(*RECORD.names or ()), history.records())), RECORD),
    }
    for name, kkt in {"best": iterate.best, "answer": answer.kkt if status else None}.items():
        if kkt is not None and model.is_defined:
            arrays[f"{name}_x"] = kkt.point.x * kkt.point.units.scale
            arrays[f"{name}_multipliers"] = kkt.multipliers
    if isinstance(model, BarrierModel):
        scalars |= {"barrier": model.barrier, "gradient_scale": model.gradient_scale}
        arrays |= {"slacks": model.slacks, "duals": model.duals}
    if (curvature := iterate.curvature) is not None:
        scalars |= {"update": curvature.update, "rescale": curvature.rescale}
        if isinstance(curvature, LimitedCurvature):
            scalars |= {"most_pairs": curvature.memory, "scale": curvature.scale}
            arrays |= {"pairs": curvature.pairs, "products": curvature.products}
        else:
            arrays["matrix"] = curvature.matrix
    if (presolve := model.setting.presolve) is not None:
        arrays |= dict(zip(LINES, presolve.lines, strict=True))
    scalars["seeks_pattern"] = iterate.memory.seeks_pattern
    if (pattern := iterate.memory.pattern) is not None:
        arrays["hessian_pattern"] = np.array(pattern.entries.nonzero())
    header = {"header": json.dumps(scalars, default=np.generic.item)}
    _write(Path(path), header | {k: to_host(v) for k, v in arrays.items() if v is not None})


def _write(path: Path, entries: Entries) -> None:
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with scratch.open("xb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def load(path: FilePath, problem: Problem, options: Options, like: Array) -> Saved:
    saved = _read(path)
    like = saved["x"] if like is None else as_start(like, "like")
    if like.shape != saved["x"].shape:
        raise ValueError(
            f"{path} holds {saved['x'].size} variables, but like has {like.shape[0]}; "
            "load it with the problem that wrote it"
        )
    x = convert(saved["x"], like)
    evaluator = Evaluator.of(problem, x)
    values = Values(x, saved["f"], convert(saved["c"], x))
    _require_same(path, values, evaluator.values(x))
    scale, origin = convert(saved["x_scale"], x), convert(saved["origin"], x)
    evaluator.adopt(Units(scale, origin, bool((saved["x_scale"] == 1).all())))
    if LINES[0] in saved:
        lines = Lines(*(saved[name] for name in LINES))
        evaluator.tighten(Presolve(lines, evaluator.bounds.over(1 / scale), evaluator.rows))  # type: ignore[arg-type]
    method = Method(evaluator, options, Setting.of(evaluator))
    accuracy = Accuracy(True, Noise(saved["noise"], _optional(saved, "row_noise", x)))
    best, answer = (_residuals(saved, name, method, accuracy) for name in ("best", "answer"))
    values = replace(values, x=x / scale)
    point = (
        evaluator.linearise(values, accuracy) if values.is_finite else evaluator.underived(values)
    )
    restoration = saved["restoration"] and Restoration(**saved["restoration"])
    iterate = Iterate(
        _model(saved, method, point),
        _curvature(saved, x),
        restoration,
        Progress(**saved["progress"]),
        Region(**saved["region"]),
        Memory(convert(saved["start"], x), **saved["memory"]),
        best,
    )
    iterate = iterate.noting(seeks_pattern=saved.get("seeks_pattern", True))
    has_begun = restoration is None and not isinstance(iterate.model, StartModel)
    if (places := saved.get("hessian_pattern")) is not None:
        iterate = iterate.noting(pattern=Pattern.of(places[0], places[1], x.shape[0]))
    elif has_begun and iterate.curvature is None and not evaluator.has_hessian:
        raise ValueError(f"{path} was written with exact Hessians; give the problem its hessian")
    if saved["has_subproblem"]:
        iterate = iterate._replace(subproblem=method.subproblem(iterate))
    latest = point.x if saved["was_evaluated_last"] else None
    kkt = answer or iterate.model.kkt
    return Saved(saved["status"], iterate, saved["history"], saved["counts"], Answer(kkt), latest)


def _read(path: FilePath) -> Entries:
    with open(path, "rb") as file:
        # What a damaged archive raises depends on where it is damaged, and on NumPy's version.
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                entries = dict(archive)
            entries |= json.loads(str(entries["header"]))
            kind, version = entries["format"], entries["version"]
            if kind == FORMAT and version in range(1, VERSION + 1):
                return _parsed(upgraded(entries))
        except Exception as error:
            raise ValueError(
                f"{path} is not a trsqp checkpoint, or is cut short or damaged"
            ) from error
    if kind != FORMAT:
        raise ValueError(f"{path} is not a trsqp checkpoint: its format is {kind!r}")
    raise ValueError(f"{path} has format version {version}; upgrade trsqp to read it")


def _parsed(entries: Entries) -> Entries:
    """The entries, with the records under their fields' names. It raises if one is missing."""
    required = ["x", "c", "f", "start", "weights", "x_scale", "origin", "noise"]
    required += ["has_subproblem", "was_evaluated_last"]
    required += ["barrier", "gradient_scale", "slacks", "duals"] * ("duals" in entries)
    parsed = entries | {name: entries[name] for name in required}
    for name, fields in RECORDS.items():
        parsed[name] = entries[name] and {fields[key]: v for key, v in entries[name].items()}
    return parsed | {
        "model": MODELS[entries["model"]],
        "status": entries["status"] and Status[entries["status"]],
        "counts": Counts(**parsed["counts"]),
        "history": History.of(*(Iteration(*row) for row in entries["history"].tolist())),
    }


def _residuals(saved: Entries, name: str, method: Method, accuracy: Accuracy) -> Residuals | None:
    if f"{name}_x" not in saved:
        return None
    setting, scale = method.setting, method.setting.units.scale
    point = method.evaluator.finite_point(convert(saved[f"{name}_x"], scale) / scale, accuracy)
    y = convert(saved[f"{name}_multipliers"], scale)
    return Residuals.at(point, y, setting.bounds, setting.rows) if point else None


def _require_same(path: FilePath, saved: Values, found: Values) -> None:
    """Other hardware may round differently; another problem differs by more."""
    tolerance = epsilon(saved.x) ** 0.4 * max(1.0, max_norm(saved.x))
    if saved.c.shape != found.c.shape:
        difference = f"{saved.c.shape[0]} constraints, not {found.c.shape[0]}"
    elif abs(saved.f - found.f) > tolerance * max(1.0, abs(saved.f)):
        difference = f"the objective {saved.f:.8g} at its point, not {found.f:.8g}"
    elif max_norm(saved.c - found.c) > tolerance * max(1.0, max_norm(saved.c)):
        difference = "other constraint values at its point"
    else:
        return
    raise ValueError(f"{path} belongs to another problem: it has {difference}")


def _model(saved: Entries, method: Method, point: Point) -> Model:
    setting, kind, x = method.setting, saved["model"], point.x
    weights, estimate = convert(saved["weights"], x), _optional(saved, "estimate", x)
    if kind is StartModel:
        known: Entries = {name: _optional(saved, name, x) for name in ("bound_guess", "curvatures")}
        return StartModel(setting, point, weights, estimate=estimate, **known)
    if not issubclass(kind, BarrierModel):
        return kind(setting, point, weights, estimate=estimate)
    interior = Interior(setting.bounds, setting.rows)
    slacks, duals = convert(saved["slacks"], x), convert(saved["duals"], x)
    return kind(
        setting,
        point,
        weights,
        interior,
        slacks,
        duals,
        saved["gradient_scale"],
        barrier=saved["barrier"],
        estimate=estimate,
    )


def _optional(saved: Entries, name: str, x: Array) -> Array | None:
    return convert(saved[name], x) if name in saved else None


def _curvature(saved: Entries, x: Array) -> Curvature | None:
    if "matrix" in saved:
        return DenseCurvature(saved["update"], convert(saved["matrix"], x), saved["rescale"])
    if "pairs" in saved:
        return LimitedCurvature(
            saved["update"],
            saved["most_pairs"],
            convert(saved["pairs"], x),
            saved["products"],
            saved["scale"],
            saved["rescale"],
        )
    return None
