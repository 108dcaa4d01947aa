"""The NumPy runtime refuses what it cannot run as it loads, with the cause. What it loads, it runs."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper

from support import refusal
from surefix._bundle import Graph, write_bundle
from surefix._bundle.runtime import interpreter
from surefix._bundle.runtime.interpreter import Interpreter
from surefix._bundle.runtime.onnx_file import Node, read_onnx
from surefix._bundle.runtime.operators import OPERATORS
from surefix._bundle.runtime.protobuf import GraphError

CONSTANTS = {
    "one": np.float32(1),
    "nine": np.float32(9),
    "row": np.float32([1, -2, 3]),
    "pair": np.float32([1, 2]),
    "table": np.arange(9, dtype=np.float32).reshape(3, 3),
    "wide_one": np.float64(1),
    "axis_0": np.int64([0]),
    "axis_1": np.int64([1]),
    "floors": np.int64([4, 5, 6]),
    "bytes": np.arange(-4, 5, dtype=np.int8).reshape(3, 3),
    "unsigned_zero": np.uint8(0),
    "signed_zero": np.int8(-128),
}
# A value of each kind that a graph can hold.
FIRST_NODES = [
    helper.make_node("Less", ["rssi", "one"], ["mask"]),
    helper.make_node("Cast", ["rssi"], ["wide"], to=TensorProto.DOUBLE),
    helper.make_node("QuantizeLinear", ["rssi", "one"], ["whole"]),
    helper.make_node("ReduceMax", ["rssi"], ["column"], axes=[1]),
    helper.make_node("Squeeze", ["column", "axis_1"], ["flat"]),
    helper.make_node("ArgMax", ["rssi"], ["index"], axis=1, keepdims=0),
    helper.make_node("MatMulInteger", ["whole", "bytes", "unsigned_zero", "signed_zero"], ["sums"]),
]
SCANS = np.float32([[0.5, 2.5, 300], [-3, 7, 1.5], [1, 1, 1], [4, 0, 4], [120, 2, 9]])


def model_with(*nodes, outputs=("out",), width=3, opset=17, constants=CONSTANTS):
    graph = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info("rssi", TensorProto.FLOAT, ["batch", width])],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8).SerializeToString()


def ending_in(operator, *inputs, **attributes):
    return model_with(*FIRST_NODES, helper.make_node(operator, inputs, ["out"], **attributes))


def doublings(times):
    names = ["rssi", *(f"t{number}" for number in range(times - 1)), "out"]
    return [helper.make_node("Concat", [names[k], names[k]], [names[k + 1]], axis=1) for k in range(times)]


def with_table(**fields):
    model = onnx.load_from_string(SOUND)
    [table] = [constant for constant in model.graph.initializer if constant.name == "table"]
    for name in fields:
        table.ClearField(name)
    table.MergeFrom(TensorProto(**fields))
    return model.SerializeToString()


SOUND = ending_in("MatMul", "rssi", "table")
RELU = helper.make_node("Relu", ["rssi"], ["out"])
REFUSED = {
    "it holds no graph": b"",
    "not protobuf": b"\x00\x00",
    "wire type 3": b"\x0b",
    "cut short inside a field": SOUND[:-20],
    "inside a number": b"\x08" + b"\xff" * 11,
    "a number where bytes belong": SOUND + b"\x38\x01",
    "limit of 128 fields": b"\x08\x01" * 1_000_000,
    "limit of 4,096 fields": model_with(*[RELU] * 5000),
    "not UTF-8": SOUND.replace(b"MatMul", b"Mat\xff\xffl"),
    "limit of 256 bytes": ending_in("x" * 257, "rssi"),
    "operator set \\[18\\]": model_with(RELU, opset=18),
    "one input must be 'rssi'": SOUND.replace(b"rssi", b"ssid"),
    "input has 0 receivers": model_with(RELU, width="any"),
    "operator 'Softmax', which the NumPy runtime does not have": ending_in("Softmax", "rssi"),
    "operator 'com.example.Relu'": ending_in("Relu", "rssi", domain="com.example"),
    "'TopK' with 2 outputs": model_with(helper.make_node("TopK", ["rssi", "axis_1"], ["out", "where"])),
    "reads 'out' before": ending_in("Relu", "out"),
    "defines 'out' twice": model_with(RELU, RELU),
    "no node makes its output 'other'": model_with(RELU, outputs=["other"]),
    "unknown element type 8": with_table(data_type=TensorProto.STRING),
    "has 36 bytes of raw data": with_table(dims=[2**40, 2**40]),
    "has 0 bytes of raw data": with_table(raw_data=b"", data_location=TensorProto.EXTERNAL),
    "not a number, a list or a table": with_table(dims=[-3, -3]),
    "only constants": ending_in("Add", "one", "one"),
    "other inputs or attributes": ending_in("ReduceMax", "rssi", axes=[1], keepdims=0),
    "another axis": ending_in("ReduceSum", "rssi", "axis_0"),
    "would mix scans": ending_in("Add", "flat", "column"),
    "the Add that makes 'out' has inputs that would mix": ending_in("Add", "rssi", "table"),
    "different widths": ending_in("Mul", "rssi", "pair"),
    "types float32 and float64": ending_in("Mul", "rssi", "wide"),
    "1 columns, and a table of 3 rows": ending_in("MatMul", "column", "table"),
    "outside its list": ending_in("Gather", "axis_1", "index"),
    "limit of 1,000,000 values": model_with(*doublings(60)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_cause(cause):
    with pytest.raises(GraphError, match=cause):
        Interpreter([REFUSED[cause]])


def test_the_work_for_a_scan_is_limited(monkeypatch):
    monkeypatch.setattr(interpreter, "MAX_MULTIPLICATIONS", 18)
    Interpreter([SOUND])
    monkeypatch.setattr(interpreter, "MAX_MULTIPLICATIONS", 17)
    with pytest.raises(GraphError, match="limit of 17 multiplications"):
        Interpreter([SOUND])


def test_the_wrong_input_or_output_is_refused():
    with pytest.raises(GraphError, match="3 receivers"):
        Interpreter([SOUND]).run(SCANS[:, :2], ("out",))
    with pytest.raises(GraphError, match="no output 'mask'"):
        Interpreter([SOUND]).run(SCANS, ("mask",))


def test_the_command_line_names_an_unknown_operator(bundle, survey, tmp_path, without_onnxruntime):
    write_bundle(replace(bundle, body=bundle.body.replace(b"\x22\x03Exp", b"\x22\x03Erf")), tmp_path / "odd.surefix")
    with without_onnxruntime():
        message = refusal("locate", tmp_path / "odd.surefix", survey)
    assert "cannot be run" in message
    assert "'Erf'" in message


def loads_and_runs(model):
    """False if it is refused. Nothing else may go wrong."""
    try:
        graph = Interpreter([model])
    except GraphError:
        return False
    for output in graph.run(np.resize(SCANS, (2, graph.receivers)), tuple(graph.outputs)):
        assert len(output) == 2
    return True


@given(st.binary(max_size=200))
def test_any_bytes_are_refused_or_change_nothing(junk):
    assert not loads_and_runs(junk)
    loads_and_runs(SOUND + junk)


EDITS = st.tuples(st.integers(0, len(SOUND)), st.sampled_from([0, 1, 1, 1, 9]), st.binary(max_size=2))


@settings(max_examples=500)
@given(st.lists(EDITS, min_size=1, max_size=3))
def test_a_damaged_graph_is_refused_or_runs(edits):
    damaged = bytearray(SOUND)
    for start, length, content in edits:
        damaged[start : start + length] = content
    loads_and_runs(bytes(damaged))


def test_a_graph_cut_anywhere_is_refused():
    assert loads_and_runs(SOUND)
    assert not any(loads_and_runs(SOUND[:length]) for length in range(len(SOUND)))


ATTRIBUTES = {
    "ArgMax": {"axis": 1, "keepdims": 0},
    "Cast": {"to": TensorProto.FLOAT},
    "Concat": {"axis": 1},
    "ReduceMax": {"axes": [1]},
}
LAST_INPUTS = {"Clip": ["nine"], "Where": ["row"], "MatMulInteger": ["unsigned_zero", "signed_zero"]}


@pytest.mark.parametrize("operator", OPERATORS)
def test_every_form_that_is_accepted_means_what_it_does_to_onnxruntime(operator):
    names = ["rssi", *(node.output[0] for node in FIRST_NODES), *CONSTANTS]
    choices = [[name] for name in names]
    choices += [[first, second, *LAST_INPUTS.get(operator, [])] for first in names for second in names]
    attributes = ATTRIBUTES.get(operator, {})
    as_lists = {name: np.ravel(value).tolist() for name, value in attributes.items()}
    file = read_onnx([model_with(*FIRST_NODES, outputs=[])])
    accepted = 0
    for inputs in choices:
        try:
            # Quicker than writing and reading a file for each.
            interpreter._checked_steps(replace(file, nodes=[*file.nodes, Node(operator, inputs, "out", as_lists)]))
        except GraphError:
            continue
        accepted += 1
        model = ending_in(operator, *inputs, **attributes)
        [ours] = Interpreter([model]).run(SCANS, ("out",))
        [theirs] = Graph(model).run(SCANS, "out")
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, strict=True, err_msg=str(inputs))
    assert accepted
