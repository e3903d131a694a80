"""The format of a checkpoint, and the upgrades from its earlier versions.

Every key of a file is spelt out here, so that renaming a field of the solver changes no file.
"""

import math
from typing import Any

import numpy as np

from trsqp._models.barrier import BarrierModel
from trsqp._models.elastic import ElasticModel
from trsqp._models.model import Model, StartModel
from trsqp._models.restoration import RestorationModel

Entries = dict[str, Any]

FORMAT = "trsqp checkpoint"
VERSION = 3
MODELS = {
    "start": StartModel,
    "equality": Model,
    "barrier": BarrierModel,
    "restoration": RestorationModel,
    "elastic": ElasticModel,
}
RECORD = np.dtype(
    [
        ("nit", int),
        *((name, float) for name in ("fun", "optimality", "constr_violation", "radius")),
        *((name, float) for name in ("step_length", "ratio", "penalty", "barrier")),
        *((name, bool) for name in ("accepted", "restoring")),
        ("seconds", float),
    ]
)


def _keys(same: str, **renamed: str) -> dict[str, str]:
    """A map from each key in the file to the field that it fills."""
    return {key: key for key in same.split()} | renamed


RECORDS = {
    "counts": _keys("values derivatives hessians"),
    "restoration": _keys("goal barrier is_weighted is_last is_infeasible"),
    "progress": _keys("best_error best_violation idle blocked creeping polished fruitless"),
    "region": _keys(
        "radius normal_share damping penalty is_curved shift ceiling is_convex is_cg_slow "
        "allows_newton is_monotone"
    ),
    "memory": _keys(
        "first_fun farthest_x stall_error objective_curvature tightening restart_fun "
        "escape_fun has_restored is_second_attempt cg_iterations",
        revision_magnitude="revision",
        accepted_steps="accepted",
    ),
}


def upgraded(saved: Entries) -> Entries:
    for upgrade in (_from_version_1, _from_version_2)[saved["version"] - 1 :]:
        saved = upgrade(saved)
    return saved


def _from_version_2(saved: Entries) -> Entries:
    """It kept no start, so the variables' scales stand in. If its rows were widened, it has slacks
    that this solver lacks, and goes on from its point as from a start."""
    journal, phase, x = saved["journal"], saved["phase"], saved["x"]
    kept = ("restart_fun", "escape_fun", "has_restored", "cg_iterations")
    memory = {name: journal[name] for name in kept if name in journal} | {
        "first_fun": float(saved["history"]["fun"][0]),
        "farthest_x": journal["farthest_x"] * float(saved["x_scale"].max()),
        "objective_curvature": saved["gauge"]["stiffness"],
        "accepted_steps": int(saved["history"]["accepted"][1:].sum()),
    }
    restoration = saved["counters"] | {"is_weighted": phase == "restoring"}
    entries = saved | {
        "restoration": None if phase == "optimising" else restoration,
        "progress": {k: v for k, v in saved["progress"].items() if k in ("idle", "blocked")},
        "memory": memory,
        "most_pairs": saved.get("memory"),
        "gradient_scale": saved.get("unit"),
        "noise": saved["noise"][0],
        "start": x + (saved["x_scale"] - x) * (saved["origin"] == 0),
        "was_evaluated_last": True,
    }
    if saved["model"] == "undefined" or "slack" in saved:
        entries |= {"model": "start", "restoration": None, "has_subproblem": False}
        entries.pop("estimate", None)
    return entries


def _from_version_1(saved: Entries) -> Entries:
    """The solve goes on as it began, in the user's units and by trust-region steps, since others
    could lead it to another minimum. Its counters were one record."""
    controls, n = saved["controls"], saved["x"].size

    def pick(*names: str) -> Entries:
        return {name: controls[name] for name in names}

    phase, counters = "optimising", {}
    if saved["model"] == "restoration":
        phase = "least violation" if controls["is_unweighted"] else "restoring"
        counters = pick("goal", "barrier")
    journal = pick("farthest_x", "restart_fun", "cg_iterations")
    entries = saved | {
        "phase": phase,
        "counters": counters,
        "progress": pick("idle", "blocked"),
        "region": pick("radius", "normal_share", "damping", "penalty", "is_curved")
        | {"allows_newton": False},
        "journal": journal | {"has_restored": controls["goal"] < math.inf},
        "gauge": {"stiffness": controls["scale"]},
        "noise": [controls["noise"] / 2],
        "x_scale": np.ones(n),
        "origin": np.zeros(n),
    }
    return {name: value for name, value in entries.items() if name != "slack" or value}
