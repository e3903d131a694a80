import subprocess
import sys

import numpy as np
import pytest

from adapters.frameworks import adapters, sphere

MISTAKES = [
    ({"fun": None}, TypeError, "fun is None"),
    ({"fun": lambda x: x["v"]}, ValueError, r"fun returns shape \(2,\)"),
    ({"fun": lambda x: None}, TypeError, "fun returns None"),
    ({"constraints": lambda x: None}, TypeError, "constraints returns None"),
    ({"constraints": {"type": "eq", "fun": sphere}}, TypeError, r"constraints\['type'\] is 'eq'"),
    (
        {"inequalities": [lambda x: x["v"] <= 1]},
        TypeError,
        r"inequalities\[0\] returns dtype.*bool",
    ),
    ({"constraints": lambda x: 1j * x["v"]}, TypeError, "complex"),
    ({"bounds": [(0, 1), (0, 1)]}, ValueError, r"one tuple \(lower, upper\)"),
    ({"bounds": ({"w": 0}, None)}, ValueError, r"bounds\['w'\] matches nothing.*'v'"),
    (
        {"bounds": (0, {"v": [1, 2, 3]})},
        ValueError,
        r"upper side of bounds\['v'\] has shape \(3,\)",
    ),
    ({"bounds": ({"v": [0, 2]}, 1)}, ValueError, r"bounds\['v'\]\[1\] is \(2.0, 1.0\)"),
    ({"bounds": (np.nan, 1)}, ValueError, "nan"),
    ({"jacobian": "banded"}, ValueError, "jacobian='banded' is not known"),
    ({"jacobian": "dense", "preconditioner": sphere}, ValueError, "needs jacobian='operator'"),
    ({"jacobian": "sparse", "on_device": True}, ValueError, "on_device=False"),
    ({"options": {"maxiter": 3}}, TypeError, "trsqp.Options"),
    ({"callback": 3}, TypeError, "callback is 3"),
    ({"x0": {}}, ValueError, "no variables"),
    ({"x0": {"v": np.array([0, np.nan])}}, ValueError, r"x0\[1\] is nan"),
    ({"x0": {"v": np.array([0, 1j])}}, TypeError, r"x0\['v'\] is complex"),
    ({"x0": {"v": np.zeros(2, np.float16)}}, TypeError, "float16"),
]


@adapters
@pytest.mark.parametrize(("mistake", "error", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_is_named(fw, mistake, error, message):
    arguments = {"fun": lambda x: sphere(x["v"]), "x0": {"v": fw.array([1, 2])}}
    with pytest.raises(error, match=message):
        fw.minimize(**arguments | mistake)


@adapters
def test_points_must_share_a_leading_axis(fw):
    block = fw.adapter.pointwise(sphere, (fw.array([1, 2]), fw.array([1, 2, 3])))
    with pytest.raises(ValueError, match=r"shapes \[\(2,\), \(3,\)\]"):
        fw.minimize(sphere, fw.array([1]), constraints=block)


@adapters
def test_an_exception_in_a_function_propagates(fw):
    def fail(x, point):
        raise RuntimeError("mine")

    with pytest.raises(RuntimeError, match="mine"):
        fw.minimize(sphere, fw.array([1]), constraints=fw.adapter.pointwise(fail, fw.array([1])))


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_framework_names_the_extra(name):
    code = f"import sys; sys.modules['{name}'] = None; import trsqp.adapter, trsqp_{name}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f"trsqp[{name}]" in run.stderr.splitlines()[-1]
