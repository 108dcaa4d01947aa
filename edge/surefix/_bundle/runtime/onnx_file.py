"""Reads the parts of an ONNX file that a bundle's graphs use. Field numbers are those of onnx.proto."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from surefix._base import Array
from surefix._bundle.runtime.protobuf import GraphError, Message

OPSET = 17  # of every bundle so far; in 18, ReduceMax takes its axes in another way
INPUT_NAME = "rssi"
MAX_GRAPH_FIELDS = 4096  # nodes and constants together; the largest blend of models has about 350

DType = np.dtype[Any]

_ELEMENT_TYPES: dict[int, DType] = {
    1: np.dtype("float32"),
    2: np.dtype("uint8"),
    3: np.dtype("int8"),
    6: np.dtype("int32"),
    7: np.dtype("int64"),
    9: np.dtype("bool"),
    11: np.dtype("float64"),
}
_STANDARD_DOMAINS = ("", "ai.onnx")

_ModelField = IntEnum("_ModelField", {"GRAPH": 7, "OPSET_IMPORT": 8})
_OpsetField = IntEnum("_OpsetField", {"DOMAIN": 1, "VERSION": 2})
_GraphField = IntEnum("_GraphField", {"NODE": 1, "INITIALIZER": 5, "INPUT": 11, "OUTPUT": 12})
_NodeField = IntEnum("_NodeField", {"INPUT": 1, "OUTPUT": 2, "OP_TYPE": 4, "ATTRIBUTE": 5, "DOMAIN": 7})
_AttributeField = IntEnum("_AttributeField", {"NAME": 1, "INT": 3, "INTS": 8})
_TensorField = IntEnum("_TensorField", {"DIMS": 1, "DATA_TYPE": 2, "NAME": 8, "RAW_DATA": 9})
_ValueField = IntEnum("_ValueField", {"NAME": 1, "TYPE": 2})
_TypeField = IntEnum("_TypeField", {"TENSOR_TYPE": 1})
_TensorTypeField = IntEnum("_TensorTypeField", {"ELEM_TYPE": 1, "SHAPE": 2})
_ShapeField = IntEnum("_ShapeField", {"DIM": 1})
_DimensionField = IntEnum("_DimensionField", {"VALUE": 1})


@dataclass(frozen=True)
class Node:
    """Describes one step of a graph: its operator, and the names of the values that it reads and writes."""

    operator: str
    inputs: list[str]
    output: str
    attributes: dict[str, list[int]]  # one integer is a list of one, and any other kind of value an empty list


@dataclass(frozen=True)
class OnnxFile:
    """Holds the parts of an ONNX model that the interpreter needs."""

    receivers: int  # the width of the input
    constants: dict[str, Array]  # read-only views of the file's own bytes, which need not be aligned
    nodes: list[Node]
    outputs: list[str]


def read_onnx(parts: Sequence[bytes]) -> OnnxFile:
    """Read the model that `parts` make when joined end to end. Raises GraphError."""
    model = Message(map(memoryview, parts))
    if not model.has(_ModelField.GRAPH):
        raise GraphError("it holds no graph")
    _check_opset(model)
    graph = model.message(_ModelField.GRAPH, MAX_GRAPH_FIELDS)
    constants = {}
    for tensor in graph.messages(_GraphField.INITIALIZER):
        name = tensor.text(_TensorField.NAME)
        if name in constants or name == INPUT_NAME:
            raise GraphError(f"it defines {name!r} twice")
        constants[name] = _read_constant(name, tensor)
    return OnnxFile(
        receivers=_input_width(graph),
        constants=constants,
        nodes=[_read_node(node) for node in graph.messages(_GraphField.NODE)],
        outputs=[output.text(_ValueField.NAME) for output in graph.messages(_GraphField.OUTPUT)],
    )


def element_type(code: int) -> DType:
    """Return the NumPy type for a TensorProto.DataType. Raises GraphError for one that no bundle uses."""
    if code not in _ELEMENT_TYPES:
        raise GraphError(f"it uses the unknown element type {code}")
    return _ELEMENT_TYPES[code]


def _check_opset(model: Message) -> None:
    """Raise GraphError unless the model uses the one version of ONNX's standard operators that is known."""
    imports = model.messages(_ModelField.OPSET_IMPORT)
    standard = [opset for opset in imports if opset.text(_OpsetField.DOMAIN) in _STANDARD_DOMAINS]
    versions = [opset.integer(_OpsetField.VERSION) for opset in standard]
    if versions != [OPSET]:
        raise GraphError(f"it is written for operator set {versions[:2]}, and only {OPSET} is known")


def _input_width(graph: Message) -> int:
    """Return the number of receivers, after checking that the graph's one input is a 2-D float32 array."""
    inputs = graph.messages(_GraphField.INPUT)
    if [value.text(_ValueField.NAME) for value in inputs] != [INPUT_NAME]:
        raise GraphError(f"its one input must be {INPUT_NAME!r}")
    tensor_type = inputs[0].message(_ValueField.TYPE).message(_TypeField.TENSOR_TYPE)
    dtype = element_type(tensor_type.integer(_TensorTypeField.ELEM_TYPE))
    dimensions = tensor_type.message(_TensorTypeField.SHAPE).messages(_ShapeField.DIM)
    if dtype != np.float32 or len(dimensions) != 2:
        raise GraphError(f"its input {INPUT_NAME!r} must be float32, scans by receivers")
    return dimensions[1].integer(_DimensionField.VALUE)


def _read_constant(name: str, tensor: Message) -> Array:
    """Return an ONNX tensor as an array, after checking its shape against its bytes."""
    dtype = element_type(tensor.integer(_TensorField.DATA_TYPE))
    shape = tensor.integers(_TensorField.DIMS)
    if len(shape) > 2 or any(size <= 0 for size in shape):
        raise GraphError(f"the constant {name!r} is not a number, a list or a table")
    content = tensor.blob(_TensorField.RAW_DATA)
    bytes_needed = math.prod(shape) * dtype.itemsize
    if len(content) != bytes_needed:
        raise GraphError(
            f"the constant {name!r} has {len(content):,} bytes of raw data, and its shape needs {bytes_needed:,}"
        )
    # The file is little-endian, so on a little-endian machine nothing is copied.
    return np.frombuffer(content, dtype.newbyteorder("<")).astype(dtype, copy=False).reshape(shape)


def _read_node(node: Message) -> Node:
    """Return a node's operator, inputs, one output and integer attributes."""
    operator = node.text(_NodeField.OP_TYPE)
    domain = node.text(_NodeField.DOMAIN)
    if domain not in _STANDARD_DOMAINS:
        operator = f"{domain}.{operator}"
    outputs = node.texts(_NodeField.OUTPUT)
    if len(outputs) != 1:
        raise GraphError(f"it uses the operator {operator!r} with {len(outputs)} outputs, and only one is known")
    attributes = {}
    for attribute in node.messages(_NodeField.ATTRIBUTE):
        values = attribute.integers(_AttributeField.INT) + attribute.integers(_AttributeField.INTS)
        attributes[attribute.text(_AttributeField.NAME)] = values
    return Node(operator, node.texts(_NodeField.INPUT), outputs[0], attributes)
