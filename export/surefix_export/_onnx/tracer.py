"""Tensors that record ONNX nodes instead of computing, so that a model's `predict` writes its own graph.

A gateway without onnxruntime must be able to run every node. So an operator, or a form of one, that is new here
also needs an entry in the NumPy runtime's `operators`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from surefix._base import Array
from surefix_calibrator._models import ByteTable, Ops, Tensor

_BYTE_OFFSET = 128  # from a table's unsigned counts to signed bytes


@dataclass(frozen=True)
class Symbol:
    """Stands for a tensor of the graph. Arithmetic on it adds a node, and gives the symbol of the result."""

    name: str
    tracer: "Tracer"

    __array_ufunc__ = None  # NumPy then leaves `array * symbol` to this class

    def __add__(self, other: Tensor) -> "Symbol":
        return self.tracer.node("Add", self, other)

    def __sub__(self, other: Tensor) -> "Symbol":
        return self.tracer.node("Sub", self, other)

    def __rsub__(self, other: Tensor) -> "Symbol":
        return self.tracer.node("Sub", other, self)

    def __mul__(self, other: Tensor) -> "Symbol":
        return self.tracer.node("Mul", self, other)

    def __rtruediv__(self, other: Tensor) -> "Symbol":
        return self.tracer.node("Div", other, self)

    def __matmul__(self, other: Tensor) -> "Symbol":
        return self.tracer.node("MatMul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__


class Tracer(Ops):
    """Collects a graph's nodes and constants, in the order in which they are needed.

    Identical nodes and constants are recorded once, so the models of a blend share their tables and first steps.
    """

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self._recorded: dict[Hashable, Symbol] = {}

    def constant(self, value: Any, dtype: type = np.float32) -> Symbol:
        """Store a number or an array in the graph."""
        array: Array = np.asarray(value, dtype=dtype)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._recorded:
            name = f"c{len(self.constants)}"
            self.constants.append(numpy_helper.from_array(array, name))
            self._recorded[key] = Symbol(name, self)
        return self._recorded[key]

    def node(self, operator: str, *inputs: Tensor, name: str = "", **attributes: Any) -> Symbol:
        """Add a node. Inputs that are not symbols become float32 constants. Only an output needs a `name`."""
        symbols = [value if isinstance(value, Symbol) else self.constant(value) for value in inputs]
        input_names = [symbol.name for symbol in symbols]
        key = (operator, *input_names, name, repr(attributes))
        if key not in self._recorded:
            output = name or f"t{len(self.nodes)}"
            self.nodes.append(helper.make_node(operator, input_names, [output], **attributes))
            self._recorded[key] = Symbol(output, self)
        return self._recorded[key]

    def as_float(self, x: Tensor) -> Symbol:
        """Record a cast to float32."""
        return self.node("Cast", x, to=TensorProto.FLOAT)

    def as_double(self, x: Tensor) -> Symbol:
        """Record a cast to float64."""
        return self.node("Cast", x, to=TensorProto.DOUBLE)

    def exp(self, x: Tensor) -> Tensor:
        return self.node("Exp", x)

    def log(self, x: Tensor) -> Tensor:
        return self.node("Log", x)

    def sqrt(self, x: Tensor) -> Tensor:
        return self.node("Sqrt", x)

    def tanh(self, x: Tensor) -> Tensor:
        return self.node("Tanh", x)

    def relu(self, x: Tensor) -> Tensor:
        return self.node("Relu", x)

    def rounded(self, x: Tensor) -> Tensor:
        return self.node("Round", x)

    def byte_product(self, x: Tensor, table: ByteTable) -> Tensor:
        x_bytes = self.node("QuantizeLinear", x, 1.0)
        # Signed weights get the processor's fast instructions, which cannot overflow on inputs up to 127.
        weights = self.constant(table.counts.astype(np.int16) - _BYTE_OFFSET, np.int8)
        x_zero_point = self.constant(0, np.uint8)
        weights_zero_point = self.constant(-_BYTE_OFFSET, np.int8)
        product = self.node("MatMulInteger", x_bytes, weights, x_zero_point, weights_zero_point)
        return self.as_float(product) * table.step

    def total(self, x: Tensor) -> Tensor:
        # The sum is taken in float64, because in float32 its last digit depends on the row's place in the batch.
        along_the_row = self.constant([1], np.int64)
        return self.as_float(self.node("ReduceSum", self.as_double(x), along_the_row))

    def largest(self, x: Tensor) -> Tensor:
        return self.node("ReduceMax", x, axes=[1])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return self.node("Concat", *parts, axis=1)

    def clip(self, x: Tensor, low: float, high: float) -> Tensor:
        return self.node("Clip", x, low, high)
