"""Tensors that record ONNX nodes instead of computing, so that a model's `predict` writes its own graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from surefix_calibrator._models.contract import Ops, Tensor


@dataclass(frozen=True)
class Symbol:
    name: str
    recorder: "Recorder"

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


class Recorder(Ops):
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

    def total(self, x: Tensor) -> Tensor:
        return self.node("ReduceSum", x, self.constant([1], np.int64))

    def largest(self, x: Tensor) -> Tensor:
        return self.node("ReduceMax", x, axes=[1])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return self.node("Concat", *parts, axis=1)

    def clip(self, x: Tensor, low: float, high: float) -> Tensor:
        return self.node("Clip", x, low, high)
