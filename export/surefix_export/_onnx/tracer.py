"""Tensors that record ONNX nodes instead of computing, so that a model's `predict` writes its own graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from surefix_calibrator._models import ByteTable, Ops, Tensor


@dataclass(frozen=True)
class Symbol:
    name: str
    recorder: "Tracer"

    __array_ufunc__ = None  # NumPy then leaves `array * symbol` to this class

    def __add__(self, other: Tensor) -> "Symbol":
        return self.recorder.node("Add", self, other)

    def __sub__(self, other: Tensor) -> "Symbol":
        return self.recorder.node("Sub", self, other)

    def __rsub__(self, other: Tensor) -> "Symbol":
        return self.recorder.node("Sub", other, self)

    def __mul__(self, other: Tensor) -> "Symbol":
        return self.recorder.node("Mul", self, other)

    def __rtruediv__(self, other: Tensor) -> "Symbol":
        return self.recorder.node("Div", other, self)

    def __matmul__(self, other: Tensor) -> "Symbol":
        return self.recorder.node("MatMul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__


class Tracer(Ops):
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, value: Any, dtype: type = np.float32) -> Symbol:
        name = f"c{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(value, dtype=dtype), name))
        return Symbol(name, self)

    def node(self, kind: str, *inputs: Tensor, name: str = "", **attributes: Any) -> Symbol:
        names = [(value if isinstance(value, Symbol) else self.constant(value)).name for value in inputs]
        output = name or f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, names, [output], **attributes))
        return Symbol(output, self)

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
        whole = self.node("QuantizeLinear", x, 1.0)
        # Signed weights get the processor's fast instructions, which cannot overflow on inputs up to 127.
        signed = self.constant(table.counts.astype(np.int16) - 128, np.int8)
        product = self.node("MatMulInteger", whole, signed, self.constant(0, np.uint8), self.constant(-128, np.int8))
        return self.node("Cast", product, to=onnx.TensorProto.FLOAT) * table.step

    def total(self, x: Tensor) -> Tensor:
        # In float32 the last digit of a sum depends on where in the batch its row lies.
        wide = self.node("ReduceSum", self.node("Cast", x, to=onnx.TensorProto.DOUBLE), self.constant([1], np.int64))
        return self.node("Cast", wide, to=onnx.TensorProto.FLOAT)

    def largest(self, x: Tensor) -> Tensor:
        return self.node("ReduceMax", x, axes=[1])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return self.node("Concat", *parts, axis=1)

    def clip(self, x: Tensor, low: float, high: float) -> Tensor:
        return self.node("Clip", x, low, high)
