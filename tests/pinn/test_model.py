import json
from dataclasses import replace

import numpy as np
import pytest

from trsqp_pinn import Model

LAYERS = [np.array([[1.0], [2.0]]), np.array([0.5]), np.array([[3.0, -1.0]]), np.array([0.0, 7.0])]
MODEL = Model({"x": (0, 4), "t": (0, 1)}, ("u", "v"), {"k": 0.25}, LAYERS)


def check(model):
    x, t = np.linspace(0, 4, 1500), np.array([[0.0], [0.3]])
    hidden = np.tanh((x / 2 - 1) + 2 * (2 * t - 1) + 0.5)
    np.testing.assert_allclose(model(t=t, x=x), [3 * hidden, 7 - hidden], atol=1e-14)
    assert model.unknowns == {"k": 0.25}


def test_a_saved_model_evaluates_at_new_points(tmp_path):
    MODEL.save(tmp_path / "weights")
    check(Model.load(tmp_path / "weights"))
    assert [path.name for path in tmp_path.iterdir()] == ["weights"]


def test_a_first_layer_of_sines_is_saved(tmp_path):
    Model({"x": (-1, 1), "t": (-1, 1)}, ("u", "v"), {}, LAYERS, first_layer="sine").save(
        tmp_path / "m"
    )
    assert Model.load(tmp_path / "m")(x=0.2, t=0.3)[0] == pytest.approx(3 * np.sin(1.3))


def test_a_saved_model_keeps_its_scales_and_evaluates_expressions(tmp_path):
    replace(MODEL, scales={"u": (293.0, 80.0)}).save(tmp_path / "m")
    x, t = np.linspace(0, 4, 9), np.array([[0.0], [0.3]])
    hidden = np.tanh((x / 2 - 1) + 2 * (2 * t - 1) + 0.5)
    u, flux, mixed, constant = Model.load(tmp_path / "m").evaluate(
        lambda p: (p.u, -p.k * p.u_x, p.v_xt * p.xp.cos(p.x), p.k), x=x, t=t
    )
    np.testing.assert_allclose(u, 293 + 240 * hidden)
    np.testing.assert_allclose(flux, -30 * (1 - hidden**2))
    np.testing.assert_allclose(mixed, 4 * hidden * (1 - hidden**2) * np.cos(x))
    assert constant.tolist() == [[0.25] * 9] * 2


def write_format(path, version):
    header = {"version": version, "kind": "model", "domain": {"x": [0, 4], "t": [0, 1]}}
    header |= {"fields": ["u", "v"], "unknowns": {"k": 0.25}}
    np.savez(path, header=json.dumps(header), **{f"layer{i}": a for i, a in enumerate(LAYERS)})


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_open_and_a_later_one_is_refused(version, tmp_path):
    write_format(tmp_path / "old.npz", version)
    check(Model.load(tmp_path / "old.npz"))
    write_format(tmp_path / "new.npz", 999)
    with pytest.raises(ValueError, match="upgrade trsqp"):
        Model.load(tmp_path / "new.npz")


def test_damaged_and_foreign_files_are_named(tmp_path):
    MODEL.save(tmp_path / "cut.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "cut.npz").read_bytes()[:300])
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("weights")
    np.savez(tmp_path / "other.npz", a=1)
    np.save(tmp_path / "array.npy", np.ones(3))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name} is damaged, or is not"):
            Model.load(path)


def test_a_missing_coordinate_is_named():
    with pytest.raises(TypeError, match=r"\['x', 't'\], not \['x'\]"):
        MODEL(x=1.0)
