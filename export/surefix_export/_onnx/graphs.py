"""The ONNX graphs of a bundle. They use standard operators only, and take raw dBm."""

import json

import numpy as np
from onnx import TensorProto, helper

from surefix._bundle import LAMBDA_NAME, Settings
from surefix._signals import SILENCE, WEAKEST_RSSI
from surefix_calibrator._models import Model, Positioner, Signals, Tensor
from surefix_export._onnx.tracer import Symbol, Tracer

_OPSET, _IR_VERSION = 17, 8
_OUTPUTS: dict[str, tuple[int, list[str | int]]] = {
    "position": (TensorProto.DOUBLE, ["batch", 2]),
    "radius": (TensorProto.DOUBLE, ["batch"]),
    "floor": (TensorProto.INT64, ["batch"]),
    "scale": (TensorProto.DOUBLE, ["batch"]),
    "floor_scores": (TensorProto.FLOAT, ["batch", "floors"]),
}


def model_body(positioner: Positioner, settings: Settings) -> bytes:
    """model.onnx, short of the stamp that supplies λ̂."""
    ops = Tracer()
    signals, rssi = _signals(ops, settings)
    estimate, scale = positioner.predict(signals)
    # 1 for an answerable scan, else NaN: stock onnxruntime gives no circle where we would give none.
    gate = ops.node("Where", _answerable(ops, signals, rssi, settings), 1.0, np.nan)
    _output_position(ops, estimate.position * gate, settings)
    wide = ops.node("Cast", gate if scale is None else scale * gate, to=TensorProto.DOUBLE)
    flat = ops.node("Squeeze", wide, ops.constant([1], np.int64), name="scale")
    ops.node("Mul", flat, Symbol(LAMBDA_NAME, ops), name="radius")
    ops.node("Mul", estimate.floors, 1.0, name="floor_scores")
    likeliest = ops.node("ArgMax", estimate.floors, axis=1, keepdims=0)
    ops.node("Gather", ops.constant(settings.floors or (0,), np.int64), likeliest, name="floor")
    return _serialise(ops, settings, list(_OUTPUTS))


def labeller_graph(labeller: Model, settings: Settings) -> bytes:
    ops = Tracer()
    _output_position(ops, labeller.predict(_signals(ops, settings)[0]).position, settings)
    return _serialise(ops, settings, ["position"])


def _signals(ops: Tracer, settings: Settings) -> tuple[Signals, Symbol]:
    """The model's input, and the dBm with 0 for not heard."""
    raw = Symbol("rssi", ops)
    valid = ops.node("And", ops.node("Less", raw, 0.0), ops.node("GreaterOrEqual", raw, WEAKEST_RSSI))
    for marker in settings.not_heard:
        valid = ops.node("And", valid, ops.node("Not", ops.node("Equal", raw, marker)))
    heard = ops.node("Cast", valid, to=TensorProto.FLOAT)
    rssi = ops.node("Where", valid, raw, 0.0)
    return Signals(heard, ops.clip(rssi - SILENCE, 1.0, -SILENCE) * heard, ops), rssi


def _answerable(ops: Tracer, signals: Signals, rssi: Symbol, settings: Settings) -> Symbol:
    count = ops.total(signals.heard)
    in_range = ops.node("Equal", ops.clip(count, settings.min_heard, settings.max_heard), count)
    return ops.node("And", in_range, ops.node("LessOrEqual", ops.total(rssi), count * settings.max_mean_rssi))


def _output_position(ops: Tracer, ground: Tensor, settings: Settings) -> None:
    # In float32, map coordinates would be good to half a metre at best.
    wide = ops.node("Cast", ground, to=TensorProto.DOUBLE)
    units = ops.node("Div", wide, ops.constant(settings.frame.metres_per_unit, np.float64))
    ops.node("Add", units, ops.constant(settings.frame.origin, np.float64), name="position")


def _serialise(ops: Tracer, settings: Settings, outputs: list[str]) -> bytes:
    needed = set(outputs)
    for node in reversed(ops.nodes):
        if node.output[0] in needed:
            needed.update(node.input)
    graph = helper.make_graph(
        [node for node in ops.nodes if node.output[0] in needed],
        "surefix",
        [helper.make_tensor_value_info("rssi", TensorProto.FLOAT, ["batch", len(settings.receivers)])],
        [helper.make_tensor_value_info(name, *_OUTPUTS[name]) for name in outputs],
        [constant for constant in ops.constants if constant.name in needed],
    )
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="surefix")
    helper.set_model_props(model, {"receivers": json.dumps(settings.receivers), "crs": settings.frame.crs})
    return bytes(model.SerializeToString())
