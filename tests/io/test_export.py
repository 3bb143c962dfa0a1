import json

import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from flax import struct

import jnll
from jnll.nll.revnet import ACTIVATIONS, TrainedRevNet
from tests.support import FORMATS, SMOOTH, python

onnxruntime = pytest.importorskip("onnxruntime", reason="onnxruntime has no wheel for this Python")


def exported(model, folder):
    with pytest.warns(jnll.JnllWarning, match="runs can be read back"):
        jnll.export(model, folder / "model.onnx", exact=True)
    return onnxruntime.InferenceSession(folder / "model.onnx")


def assert_agrees(model, folder):
    session = exported(model, folder)
    x = model.space.inputs(np.random.default_rng(0).random((100, len(model.names))))
    for rows in (x, x[:1]):
        np.testing.assert_allclose(
            session.run(None, {"x": rows})[0],
            model.in_columns(model.predict(rows)),
            rtol=1e-6,
            atol=1e-5 * bool(model.samples.curves),  # float32
        )


def test_every_method_and_link(model, tmp_path):
    assert_agrees(model, tmp_path)


@pytest.mark.parametrize(
    "path", [one for one in sorted(FORMATS.glob("*.jnll")) if "mesh" not in one.stem], ids=lambda path: path.stem
)
def test_files_of_every_format_with_fields_categories_and_cheap_runs(path, tmp_path):
    assert_agrees(jnll.load(path), tmp_path)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation_of_an_odd_width(activation, tmp_path):
    class Untrained(jnll.Method):
        def learn(self, key, task):
            net = jnll.RevNet(2, activation=activation)
            return task.finish(TrainedRevNet.of(net, net.init(key, task.x)))

    assert_agrees(jnll.fit(SMOOTH.sample(30), method=Untrained()), tmp_path)


def test_the_file_runs_alone_and_has_names_but_no_table(r0_model, tmp_path):
    facts = exported(r0_model, tmp_path).get_modelmeta().custom_metadata_map
    assert json.loads(facts["inputs"]) == list(r0_model.names) and json.loads(facts["outputs"]) == ["R0"]
    content, runs = (tmp_path / "model.onnx").read_bytes(), r0_model.samples
    assert not any(number.tobytes() in content for number in (*runs.x.ravel(), *runs.y, *runs.grad.ravel()))
    code = """import sys, numpy, onnxruntime
(y,) = onnxruntime.InferenceSession(sys.argv[1]).run(None, {"x": numpy.full((1, 8), 0.3)})
print(y.item(), "jax" in sys.modules)"""
    value, has_jax = python(code, tmp_path / "model.onnx").split()
    assert float(value) == pytest.approx(r0_model.link(r0_model.transform(np.full(8, 0.3))), rel=1e-6)
    assert has_jax == "False" and onnx.load(tmp_path / "model.onnx").producer_name == "jnll"


def test_an_unknown_code_is_an_error(tmp_path):
    session = exported(jnll.load(FORMATS / "v2-category.jnll"), tmp_path)
    assert json.loads(session.get_modelmeta().custom_metadata_map["levels"]) == {"chord": {"0.1": 0.1, "0.5": 0.5}}
    with pytest.raises(Exception, match="unknown code of chord"):
        session.run(None, {"x": np.array([[1.5, 0.3]])})


def test_an_operation_that_onnx_lacks_is_named(tmp_path):
    class Sorted(struct.PyTreeNode):
        def __call__(self, z, x):
            return jnp.sort(z)[:1]

    class Own(jnll.Method):
        def learn(self, key, task):
            return task.finish(jnll.maps.Linear(np.eye(3)), Sorted())

    with pytest.raises(jnll.InputError, match="operation 'sort'"):
        jnll.export(jnll.fit(SMOOTH.sample(30), method=Own()), tmp_path / "model.onnx", exact=True)
    assert not list(tmp_path.iterdir())
