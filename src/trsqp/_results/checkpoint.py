"""Checkpoints: a NumPy .npz archive of plain arrays, one of which is a JSON header.

Derivatives and factors are not stored. They follow from x, so loading evaluates them again.
"""

import json
import os
import uuid
import zipfile
from dataclasses import fields, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from trsqp._arrays import Array, convert, epsilon, max_norm, to_host
from trsqp._curvature import Curvature, DenseCurvature, LimitedCurvature
from trsqp._driver.gauge import Gauge
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.phases import Journal, Optimising, Progress, Restoring, SeekingLeastViolation
from trsqp._models.barrier import BarrierModel
from trsqp._models.interior import Interior
from trsqp._models.model import Model, Setting
from trsqp._models.restoration import RestorationModel
from trsqp._models.undefined import UndefinedModel
from trsqp._options import Options
from trsqp._problem.checks import as_start
from trsqp._problem.evaluator import Counts, Evaluator
from trsqp._problem.point import Noise, Point, Values
from trsqp._problem.protocol import Problem
from trsqp._problem.units import Units
from trsqp._results.migration import from_version_1
from trsqp._results.record import History, Iteration
from trsqp._status import Status
from trsqp._step.subproblem import Region

FORMAT = "trsqp checkpoint"
VERSION = 2
MODELS = {
    "equality": Model,
    "barrier": BarrierModel,
    "restoration": RestorationModel,
    "undefined": UndefinedModel,
}
PHASES = {
    "optimising": Optimising,
    "restoring": Restoring,
    "least violation": SeekingLeastViolation,
}
PARTS = {"progress": Progress, "region": Region, "journal": Journal}
GAUGE = ("stiffness", "is_probed", "highest", "lowest", "travelled", "terms")
RECORD = np.dtype([(field.name, field.type) for field in fields(Iteration)])

FilePath = str | os.PathLike[str]
Entries = dict[str, Any]


def save(
    path: FilePath, status: Status | None, iterate: Iterate, history: History, counts: Counts
) -> None:
    model, point, gauge = iterate.model, iterate.model.point, iterate.gauge
    row = attrgetter(*RECORD.names or ())
    scalars: Entries = {
        "format": FORMAT,
        "version": VERSION,
        "status": None if status is None else status.name,
        "model": next(name for name, kind in MODELS.items() if type(model) is kind),
        "phase": next(name for name, kind in PHASES.items() if type(iterate.phase) is kind),
        "counters": iterate.phase._asdict(),
        "counts": counts._asdict(),
        "relaxation": model.setting.relaxation,
        "f": point.f,
        "has_subproblem": iterate.subproblem is not None,
        "gauge": {name: getattr(gauge, name) for name in GAUGE},
        "noise": [gauge.noise.f, gauge.noise.fun],
    }
    scalars |= {name: getattr(iterate, name)._asdict() for name in PARTS}
    arrays = {
        "x": point.x * point.units.scale,
        "c": point.c,
        "weights": model.weights,
        "x_scale": point.units.scale,
        "origin": point.units.origin,
        "local": gauge.local,
        "rows": gauge.rows,
    }
    optional = {
        "slack": model.setting.slack,
        "row_noise": gauge.noise.c,
        "estimate": model.estimate,
    }
    arrays |= {name: array for name, array in optional.items() if array is not None}
    arrays["history"] = np.array([row(record) for record in history.records()], RECORD)
    if isinstance(model, BarrierModel):
        scalars |= {"barrier": model.barrier, "unit": model.unit}
        arrays |= {"slacks": model.slacks, "duals": model.duals}
    if (curvature := iterate.curvature) is not None:
        scalars |= {"update": curvature.update, "rescale": curvature.rescale}
        if isinstance(curvature, LimitedCurvature):
            scalars |= {"memory": curvature.memory, "scale": curvature.scale}
            arrays |= {"pairs": curvature.pairs, "products": curvature.products}
        else:
            arrays["matrix"] = curvature.matrix
    _write(
        Path(path),
        {"header": json.dumps(scalars, default=np.generic.item)}
        | {k: to_host(v) for k, v in arrays.items()},
    )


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


def load(
    path: FilePath, problem: Problem, options: Options, like: Array
) -> tuple[Status | None, Iterate, History, Counts]:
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
    slack, relaxation = _optional(saved, "slack", x), saved["relaxation"]
    method = Method(
        evaluator, options, replace(Setting.of(evaluator), slack=slack, relaxation=relaxation)
    )
    point = evaluator.linearise(replace(values, x=x / scale), precise=True)
    iterate = Iterate(
        model=_model(saved, method, point),
        curvature=_curvature(saved, x),
        phase=PHASES[saved["phase"]](**saved["counters"]),
        gauge=_gauge(saved, x),
        **{name: kind(**saved[name]) for name, kind in PARTS.items()},
    )
    if iterate.model.has_objective and iterate.curvature is None and not evaluator.has_hessian:
        raise ValueError(f"{path} was written with exact Hessians; give the problem its hessian")
    if saved["has_subproblem"]:
        iterate = iterate._replace(subproblem=method.subproblem(iterate))
    history = History.of(*(Iteration(*row) for row in saved["history"].tolist()))
    status = None if saved["status"] is None else Status[saved["status"]]
    return status, iterate, history, Counts(**saved["counts"])


def _read(path: FilePath) -> Entries:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                entries = dict(archive)
            entries |= json.loads(str(entries["header"]))
            kind, version = entries["format"], entries["version"]
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, OSError) as error:
            raise ValueError(
                f"{path} is not a trsqp checkpoint, or is cut short or damaged"
            ) from error
    if kind != FORMAT:
        raise ValueError(f"{path} is not a trsqp checkpoint: its format is {kind!r}")
    if version == 1:
        return from_version_1(entries)
    if version != VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade trsqp to read it")
    return entries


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
    setting, kind, x = method.setting, MODELS[saved["model"]], point.x
    weights, estimate = convert(saved["weights"], x), _optional(saved, "estimate", x)
    if kind is not BarrierModel:
        return kind(setting, point, weights, estimate=estimate)
    interior = Interior(setting.bounds, setting.rows)
    slacks, duals = convert(saved["slacks"], x), convert(saved["duals"], x)
    return BarrierModel(
        setting,
        point,
        weights,
        interior,
        slacks,
        duals,
        saved["unit"],
        barrier=saved["barrier"],
        estimate=estimate,
    )


def _optional(saved: Entries, name: str, x: Array) -> Array | None:
    return convert(saved[name], x) if name in saved else None


def _gauge(saved: Entries, x: Array) -> Gauge:
    noise = Noise(saved["noise"][0], _optional(saved, "row_noise", x), saved["noise"][1])
    local, rows = convert(saved["local"], x), convert(saved["rows"], x)
    return Gauge(**saved["gauge"], local=local, rows=rows, noise=noise)


def _curvature(saved: Entries, x: Array) -> Curvature | None:
    if "matrix" in saved:
        return DenseCurvature(saved["update"], convert(saved["matrix"], x), saved["rescale"])
    if "pairs" in saved:
        return LimitedCurvature(
            saved["update"],
            saved["memory"],
            convert(saved["pairs"], x),
            saved["products"],
            saved["scale"],
            saved["rescale"],
        )
    return None
