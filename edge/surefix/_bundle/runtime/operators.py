"""The ONNX operators that bundles use, as NumPy functions.

Each is checked once, as the graph loads, and only the forms that `export` writes are accepted. In those, a value is
either a constant or has a row for each scan, and no operator mixes rows. So a graph that loads cannot fail on any
input, and its cost for each scan is known beforehand.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from surefix._base import Array
from surefix._bundle.runtime.onnx_file import DType, Node, element_type
from surefix._bundle.runtime.products import FloatProduct, byte_product
from surefix._bundle.runtime.protobuf import GraphError

_BOOL = np.dtype("bool")
_FLOAT = np.dtype("float32")
_FLOATS = (_FLOAT, np.dtype("float64"))
_INT8 = np.dtype("int8")
_UINT8 = np.dtype("uint8")
_INT32 = np.dtype("int32")
_INT64 = np.dtype("int64")
_ALONG_THE_ROW = [1]


@dataclass(frozen=True)
class Value:
    """Describes a tensor, as far as it is known before the graph runs."""

    dtype: DType
    row: tuple[int, ...]  # the shape of one scan's part, () or (columns,); of a constant, its whole shape
    constant: Array | None = None
    choices: int = 0  # of an index: how many values it can take

    @property
    def size(self) -> int:
        """Return the number of values for each scan, or in all for a constant."""
        return math.prod(self.row)


@dataclass(frozen=True)
class Operation:
    """Holds the NumPy function that computes a node, and the type and shape of its result."""

    function: Callable[..., Array]  # takes those of the node's inputs that are not constants
    result: Value
    multiplications: int = 0  # for each scan, if it is a product


def operation_for(node: Node, inputs: Sequence[Value]) -> Operation:
    """Build a node's operation. Raises GraphError for an operator, or a form of one, that no bundle uses."""
    if node.operator not in OPERATORS:
        raise GraphError(f"it uses the operator {node.operator!r}, which the NumPy runtime does not have")
    build = OPERATORS[node.operator]
    try:
        _require(any(value.constant is None for value in inputs), "only constants as inputs")
        _require(_takes(build, len(inputs), node.attributes), "other inputs or attributes than those known")
        return build(*inputs, **node.attributes)
    except GraphError as error:
        raise GraphError(f"the {node.operator} that makes {node.output!r} has {error}") from None


def _takes(build: Callable[..., Operation], inputs: int, attributes: dict[str, list[int]]) -> bool:
    """Return whether `build` accepts a node with this many inputs and these attributes.

    A builder takes the node's inputs as positional parameters, and its attributes as keyword-only parameters.
    """
    try:
        inspect.signature(build).bind(*range(inputs), **attributes)
    except TypeError:
        return False
    return True


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise GraphError(fault)


def _columns(x: Value, dtypes: Sequence[DType]) -> int:
    """Return the width of a (scans, columns) input."""
    _require(x.constant is None and len(x.row) == 1, "an input that is not scans by columns")
    _require(x.dtype in dtypes, f"an input of type {x.dtype}")
    return x.row[0]


def _constant(value: Value, dtype: DType, dimensions: int) -> Array:
    """Return an input's array, after checking that it is a constant of this type and number of dimensions."""
    if value.constant is None or value.dtype != dtype or len(value.row) != dimensions:
        raise GraphError(f"an input that should be a {dimensions}-dimensional constant of type {dtype}")
    return value.constant


def _require_row_axis(axes: Value) -> None:
    _require(_constant(axes, _INT64, 1).tolist() == _ALONG_THE_ROW, "another axis than 1")


def _elementwise(function: Callable[..., Array], inputs: Sequence[Value], dtype: DType) -> Operation:
    """Build an operation that works value by value, after checking that broadcasting cannot mix scans."""
    ranks = {len(value.row) for value in inputs if value.constant is None}
    _require(len(ranks) == 1 and all(len(value.row) <= min(ranks) for value in inputs), "inputs that would mix scans")
    widths = {value.size for value in inputs}
    _require(len(widths - {1}) <= 1, "inputs of different widths")
    row = (max(widths),) if ranks == {1} else ()
    return Operation(_with_constants(function, inputs), Value(dtype, row))


def _with_constants(function: Callable[..., Array], inputs: Sequence[Value]) -> Callable[..., Array]:
    """Return `function` as a function of only those inputs that are not constants."""
    # Copied, because NumPy is slow on the unaligned views of the file.
    constants = [None if value.constant is None else value.constant.copy() for value in inputs]

    def filled_in(*arrays: Array) -> Array:
        given = iter(arrays)
        return function(*[next(given) if constant is None else constant for constant in constants])

    # For a single scan, `filled_in` would cost more than the arithmetic, so operators with two inputs bypass it.
    match constants:
        case [None, None]:
            return function
        case [None, second]:
            return lambda first: function(first, second)
        case [first, None]:
            return partial(function, first)
        case _:
            return filled_in


def _unary(function: Callable[..., Array], dtypes: Sequence[DType], x: Value, /) -> Operation:
    _require(x.dtype in dtypes, f"an input of type {x.dtype}")
    return Operation(function, Value(x.dtype, x.row))


def _binary(function: Callable[..., Array], dtypes: Sequence[DType], a: Value, b: Value, /) -> Operation:
    """Build an operation that applies `function`, value by value, to two inputs of the same type."""
    _require(a.dtype == b.dtype and a.dtype in dtypes, f"inputs of types {a.dtype} and {b.dtype}")
    no_values = np.empty(0, a.dtype)
    return _elementwise(function, [a, b], function(no_values, no_values).dtype)


def _where(condition: Value, a: Value, b: Value, /) -> Operation:
    _require(condition.dtype == _BOOL and a.dtype == b.dtype, "inputs of the wrong types")
    return _elementwise(np.where, [condition, a, b], a.dtype)


def _clip(x: Value, low: Value, high: Value, /) -> Operation:
    """Build ONNX's Clip, which keeps each value between two constants."""
    _columns(x, _FLOATS)
    least = _constant(low, x.dtype, 0).copy()
    most = _constant(high, x.dtype, 0).copy()
    return Operation(lambda array: array.clip(least, most), Value(x.dtype, x.row))


def _relu(x: Array) -> Array:
    return np.maximum(x, 0)


def _cast(x: Value, /, *, to: list[int]) -> Operation:
    """Build ONNX's Cast, which converts the values to a floating-point type."""
    _require(len(to) == 1, "no one type to cast to")
    dtype = element_type(to[0])
    _require(dtype in _FLOATS, f"a result of type {dtype}")
    return Operation(lambda array: array.astype(dtype), Value(dtype, x.row))


def _quantize_linear(x: Value, scale: Value, /) -> Operation:
    """Build ONNX's QuantizeLinear for a scale of 1, which rounds each value to a byte from 0 to 255."""
    _columns(x, [_FLOAT])
    _require(_constant(scale, _FLOAT, 0).item() == 1, "another scale than 1")
    return Operation(lambda array: np.rint(array).clip(0.0, 255.0).astype(np.uint8), Value(_UINT8, x.row))


def _table_for(x: Value, weights: Value, dtype: DType) -> Array:
    """Return the constant table of weights, after checking that it has a row for each column of `x`."""
    table = _constant(weights, dtype, 2)
    _require(x.row == table.shape[:1], f"{x.size} columns, and a table of {len(table)} rows")
    return table


def _mat_mul(x: Value, weights: Value, /) -> Operation:
    """Build ONNX's MatMul, which multiplies each scan by a constant float32 table."""
    _columns(x, [_FLOAT])
    table = _table_for(x, weights, _FLOAT)
    return Operation(FloatProduct(table), Value(_FLOAT, table.shape[1:]), table.size)


def _mat_mul_integer(x: Value, weights: Value, x_zero: Value, weights_zero: Value, /) -> Operation:
    """Build ONNX's MatMulInteger, which multiplies each scan's bytes by a constant int8 table."""
    _columns(x, [_UINT8])
    _require(_constant(x_zero, _UINT8, 0).item() == 0, "another zero point than 0")
    table = _table_for(x, weights, _INT8)
    zero_point = _constant(weights_zero, _INT8, 0).item()
    multiply = partial(byte_product, table=table, zero_point=zero_point)
    return Operation(multiply, Value(_INT32, table.shape[1:]), table.size)


def _reduce_sum(x: Value, axes: Value, /) -> Operation:
    """Build ONNX's ReduceSum, which adds up each scan's columns."""
    _columns(x, _FLOATS)
    _require_row_axis(axes)
    return Operation(partial(np.add.reduce, axis=1, keepdims=True), Value(x.dtype, (1,)))


def _reduce_max(x: Value, /, *, axes: list[int]) -> Operation:
    """Build ONNX's ReduceMax, which gives each scan's largest value."""
    _columns(x, _FLOATS)
    _require(axes == _ALONG_THE_ROW, "another axis than 1")
    return Operation(partial(np.maximum.reduce, axis=1, keepdims=True), Value(x.dtype, (1,)))


def _arg_max(x: Value, /, *, axis: list[int], keepdims: list[int]) -> Operation:
    """Build ONNX's ArgMax, which gives the column of each scan's largest value."""
    columns = _columns(x, _FLOATS)
    _require(axis == _ALONG_THE_ROW and keepdims == [0], "another axis than 1, or keeps it")
    return Operation(lambda array: array.argmax(axis=1).astype(np.int64), Value(_INT64, (), choices=columns))


def _gather(data: Value, index: Value, /) -> Operation:
    """Build ONNX's Gather, which looks up each scan's index in a constant list."""
    entries = _constant(data, _INT64, 1).copy()
    _require(0 < index.choices <= len(entries), "an index that may lie outside its list")
    return Operation(entries.__getitem__, Value(_INT64, ()))


def _squeeze(x: Value, axes: Value, /) -> Operation:
    """Build ONNX's Squeeze, which turns a (scans, 1) array into a (scans,) one."""
    _require(_columns(x, _FLOATS) == 1, "more than one column")
    _require_row_axis(axes)
    return Operation(lambda array: array[:, 0], Value(x.dtype, ()))


def _concat(*parts: Value, axis: list[int]) -> Operation:
    """Build ONNX's Concat, which puts the columns of its inputs side by side."""
    columns = sum(_columns(part, [_FLOAT]) for part in parts)
    _require(axis == _ALONG_THE_ROW, "another axis than 1")
    return Operation(lambda *arrays: np.concatenate(arrays, axis=1), Value(_FLOAT, (columns,)))


OPERATORS: dict[str, Callable[..., Operation]] = {
    "Add": partial(_binary, np.add, _FLOATS),
    "And": partial(_binary, np.logical_and, [_BOOL]),
    "ArgMax": _arg_max,
    "Cast": _cast,
    "Clip": _clip,
    "Concat": _concat,
    "Div": partial(_binary, np.divide, _FLOATS),
    "Equal": partial(_binary, np.equal, _FLOATS),
    "Exp": partial(_unary, np.exp, _FLOATS),
    "Gather": _gather,
    "GreaterOrEqual": partial(_binary, np.greater_equal, _FLOATS),
    "Less": partial(_binary, np.less, _FLOATS),
    "LessOrEqual": partial(_binary, np.less_equal, _FLOATS),
    "Log": partial(_unary, np.log, _FLOATS),
    "MatMul": _mat_mul,
    "MatMulInteger": _mat_mul_integer,
    "Mul": partial(_binary, np.multiply, _FLOATS),
    "Not": partial(_unary, np.logical_not, [_BOOL]),
    "QuantizeLinear": _quantize_linear,
    "ReduceMax": _reduce_max,
    "ReduceSum": _reduce_sum,
    "Relu": partial(_unary, _relu, _FLOATS),
    "Round": partial(_unary, np.rint, _FLOATS),
    "Sqrt": partial(_unary, np.sqrt, _FLOATS),
    "Squeeze": _squeeze,
    "Sub": partial(_binary, np.subtract, _FLOATS),
    "Tanh": partial(_unary, np.tanh, _FLOATS),
    "Where": _where,
}
