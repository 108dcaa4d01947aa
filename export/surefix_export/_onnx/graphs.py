"""The ONNX graphs of a bundle. They use standard operators only, and their one input is `rssi`, in raw dBm."""

import json

import numpy as np
from onnx import TensorProto, helper

from surefix._bundle import INPUT_NAME, LAMBDA_NAME, OPSET, Settings
from surefix._signals import SILENCE, WEAKEST_RSSI
from surefix_calibrator._models import Model, Positioner, Signals, Tensor
from surefix_export._onnx.tracer import Symbol, Tracer

_IR_VERSION = 8  # the file format that came with that operator set
_OUTPUTS: dict[str, tuple[int, list[str | int]]] = {
    "position": (TensorProto.DOUBLE, ["batch", 2]),
    "radius": (TensorProto.DOUBLE, ["batch"]),
    "floor": (TensorProto.INT64, ["batch"]),
    "scale": (TensorProto.DOUBLE, ["batch"]),
    "floor_scores": (TensorProto.FLOAT, ["batch", "floors"]),
}


def model_body(positioner: Positioner, settings: Settings) -> bytes:
    """Return the bytes of model.onnx, without the threshold λ̂.

    The threshold is supplied later by the stamp, a short piece that is appended to these bytes.
    """
    ops = Tracer()
    signals, rssi = _read_input(ops, settings)
    estimate, scale = positioner.predict(signals)
    # The gate is 1 for an answerable scan and NaN for any other. Multiplying the outputs by it makes the graph give no
    # circle where Surefix gives none, even when it is run in plain onnxruntime.
    gate = ops.node("Where", _is_answerable(ops, signals, rssi, settings), 1.0, np.nan)
    _output_position(ops, estimate.position * gate, settings)
    _output_radius(ops, gate if scale is None else scale * gate)
    _output_floor(ops, estimate.floors, settings)
    return _serialise(ops, settings, list(_OUTPUTS))


def labeller_graph(labeller: Model, settings: Settings) -> bytes:
    """Return a whole ONNX file whose one output is `position`. It answers every scan."""
    ops = Tracer()
    signals, _ = _read_input(ops, settings)
    _output_position(ops, labeller.predict(signals).position, settings)
    return _serialise(ops, settings, ["position"])


def _read_input(ops: Tracer, settings: Settings) -> tuple[Signals, Symbol]:
    """Record `Settings.is_heard` and `Signals.of` as nodes. Return the signals, and the dBm with 0 for not heard."""
    raw = Symbol(INPUT_NAME, ops)
    is_negative = ops.node("Less", raw, 0.0)
    is_audible = ops.node("GreaterOrEqual", raw, WEAKEST_RSSI)
    is_heard = ops.node("And", is_negative, is_audible)
    for marker in settings.not_heard:
        is_marker = ops.node("Equal", raw, marker)
        is_heard = ops.node("And", is_heard, ops.node("Not", is_marker))
    heard = ops.as_float(is_heard)
    rssi = ops.node("Where", is_heard, raw, 0.0)
    level = ops.clip(rssi - SILENCE, 1.0, -SILENCE) * heard
    return Signals(heard, level, ops), rssi


def _is_answerable(ops: Tracer, signals: Signals, rssi: Symbol, settings: Settings) -> Symbol:
    """Record `Settings.answerable` as nodes, and return its (scans, 1) result."""
    count = ops.total(signals.heard)
    is_in_range = ops.node("Equal", ops.clip(count, settings.min_heard, settings.max_heard), count)
    is_plausible = ops.node("LessOrEqual", ops.total(rssi), count * settings.max_mean_rssi)
    return ops.node("And", is_in_range, is_plausible)


def _output_position(ops: Tracer, ground: Tensor, settings: Settings) -> None:
    """Add the output `position`, in the survey's own coordinates, from (scans, 2) ground metres."""
    metres_per_unit = ops.constant(settings.frame.metres_per_unit, np.float64)
    origin = ops.constant(settings.frame.origin, np.float64)
    # In float32, map coordinates would be good to half a metre at best.
    from_origin = ops.node("Div", ops.as_double(ground), metres_per_unit)
    ops.node("Add", from_origin, origin, name="position")


def _output_radius(ops: Tracer, scale: Tensor) -> None:
    """Add the outputs `scale` and `radius`, from the (scans, 1) scale."""
    flat_scale = ops.node("Squeeze", ops.as_double(scale), ops.constant([1], np.int64), name="scale")
    ops.node("Mul", flat_scale, Symbol(LAMBDA_NAME, ops), name="radius")


def _output_floor(ops: Tracer, scores: Tensor, settings: Settings) -> None:
    """Add the outputs `floor_scores` and `floor`, from (scans, floors) scores."""
    ops.node("Mul", scores, 1.0, name="floor_scores")  # only to give them the output's name
    likeliest = ops.node("ArgMax", scores, axis=1, keepdims=0)
    floor_numbers = ops.constant(settings.floors or (0,), np.int64)
    ops.node("Gather", floor_numbers, likeliest, name="floor")


def _serialise(ops: Tracer, settings: Settings, outputs: list[str]) -> bytes:
    """Return the ONNX file, with only those nodes and constants that the outputs need."""
    needed = set(outputs)
    for node in reversed(ops.nodes):
        if node.output[0] in needed:
            needed.update(node.input)
    input_shape: list[str | int] = ["batch", len(settings.receivers)]
    graph = helper.make_graph(
        nodes=[node for node in ops.nodes if node.output[0] in needed],
        name="surefix",
        inputs=[helper.make_tensor_value_info(INPUT_NAME, TensorProto.FLOAT, input_shape)],
        outputs=[helper.make_tensor_value_info(name, *_OUTPUTS[name]) for name in outputs],
        initializer=[constant for constant in ops.constants if constant.name in needed],
    )
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="surefix")
    helper.set_model_props(model, {"receivers": json.dumps(settings.receivers), "crs": settings.frame.crs})
    return bytes(model.SerializeToString())
