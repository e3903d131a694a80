"""The entries of an earlier checkpoint, as those of today's."""

import math
from typing import Any

import numpy as np

Entries = dict[str, Any]


def from_version_1(saved: Entries) -> Entries:
    """The solve goes on as it began, in the user's units and by trust-region steps, since others
    could lead it to another minimum. Its counters were one record."""
    controls, n, m = saved["controls"], saved["x"].size, saved["c"].size

    def pick(*names: str) -> Entries:
        return {name: controls[name] for name in names}

    phase, counters = "optimising", {}
    if saved["model"] == "restoration":
        phase = "least violation" if controls["is_unweighted"] else "restoring"
        counters = pick("goal", "barrier")
    funs, slack = saved["history"]["fun"], saved["slack"]
    journal = pick("lowest_fun", "farthest_x", "restart_fun", "cg_iterations")
    entries = saved | {
        "phase": phase,
        "counters": counters,
        "progress": pick("idle", "blocked", "polished"),
        "region": pick("radius", "normal_share", "damping", "penalty", "is_curved")
        | {"allows_newton": False},
        "journal": journal | {"has_restored": controls["goal"] < math.inf},
        "gauge": {
            "stiffness": controls["scale"],
            "is_probed": False,
            "terms": 0.0,
            "highest": float(funs.max()),
            "lowest": float(funs.min()),
            "travelled": float(saved["history"]["step_length"].sum()),
        },
        "noise": [controls["noise"] / 2, saved["f"]],
        "x_scale": np.ones(n),
        "origin": np.zeros(n),
        # A solve that has ended keeps the unit under which it passed.
        "local": np.full(n, controls["scale"] if saved["status"] == "SUCCESS" else 0.0),
        "rows": np.zeros(m),
        "relaxation": 0.5 if slack else 0.0,
        "slack": np.full(m, slack),
    }
    return {name: value for name, value in entries.items() if name != "slack" or slack}
