"""Runs a graph on NumPy, one operator after another."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from surefix._base import Array, Floats
from surefix._bundle.runtime.onnx_file import INPUT_NAME, Node, OnnxFile, read_onnx
from surefix._bundle.runtime.operators import Value, operation_for
from surefix._bundle.runtime.protobuf import GraphError

# These limits are per scan. A campus of 457 receivers needs about 50,000 values and 2 million multiplications.
MAX_VALUES = 1_000_000  # in all the nodes' results together, which bounds the memory of a run
MAX_MULTIPLICATIONS = 100_000_000  # more than the entries of all the tables that fit in a bundle


class _Step(NamedTuple):
    function: Callable[..., Array]
    inputs: list[str]
    output: str
    spent: frozenset[str] = frozenset()  # the inputs that no later step reads


class Interpreter:
    """Runs an ONNX model on NumPy. Its file is `parts` joined end to end. Threads may share it.

    Raises GraphError if it is malformed, too large, or has an unknown operator.
    """

    def __init__(self, parts: Sequence[bytes]) -> None:
        file = read_onnx(parts)
        self.receivers = file.receivers
        self.outputs = file.outputs
        self._steps = _checked_steps(file)
        self._plans: dict[tuple[str, ...], list[_Step]] = {}

    def run(self, rssi: Floats, outputs: tuple[str, ...]) -> list[Array]:
        """Return the named outputs for (scans, receivers) float32 dBm."""
        if rssi.shape[1:] != (self.receivers,) or rssi.dtype != np.float32:
            raise GraphError(f"it takes float32 scans of {self.receivers} receivers, not {rssi.dtype} {rssi.shape}")
        if outputs not in self._plans:
            self._plans[outputs] = self._plan(outputs)
        arrays: dict[str, Array] = {INPUT_NAME: np.ascontiguousarray(rssi)}
        # NaN stands for not heard and for no answer, so it is no cause for a warning.
        with np.errstate(all="ignore"):
            for function, inputs, output, spent in self._plans[outputs]:
                arrays[output] = function(*map(arrays.__getitem__, inputs))
                for name in spent:
                    del arrays[name]
        return [arrays[name] for name in outputs]

    def _plan(self, outputs: tuple[str, ...]) -> list[_Step]:
        """Return the steps that these outputs need, in order.

        Each step lists the inputs that no later step reads. `run` frees those, to keep its data in the CPU's cache.
        """
        for name in outputs:
            if name not in self.outputs:
                raise GraphError(f"it has no output {name!r}")
        needed = set(outputs)
        plan = []
        for step in reversed(self._steps):
            if step.output in needed:
                plan.append(step._replace(spent=frozenset(step.inputs) - needed))
                needed.update(step.inputs)
        return plan[::-1]


def _checked_steps(file: OnnxFile) -> list[_Step]:
    """Return a step for each node, after checking its inputs and the cost of the whole graph."""
    if not 0 < file.receivers <= MAX_VALUES:
        raise GraphError(f"its input has {file.receivers:,} receivers")
    values = {name: Value(array.dtype, array.shape, array) for name, array in file.constants.items()}
    values[INPUT_NAME] = Value(np.dtype("float32"), (file.receivers,))
    steps = []
    values_per_scan = 0
    multiplications = 0
    for node in file.nodes:
        operation = operation_for(node, _inputs_of(node, values))
        values_per_scan += operation.result.size
        multiplications += operation.multiplications
        if values_per_scan > MAX_VALUES:
            raise GraphError(f"it computes more than the limit of {MAX_VALUES:,} values for each scan")
        if multiplications > MAX_MULTIPLICATIONS:
            raise GraphError(f"it takes more than the limit of {MAX_MULTIPLICATIONS:,} multiplications for each scan")
        if node.output in values:
            raise GraphError(f"it defines {node.output!r} twice")
        values[node.output] = operation.result
        per_scan = [name for name in node.inputs if name not in file.constants]
        steps.append(_Step(operation.function, per_scan, node.output))
    made = {step.output for step in steps}
    for name in file.outputs:
        if name not in made:
            raise GraphError(f"no node makes its output {name!r}")
    return steps


def _inputs_of(node: Node, values: dict[str, Value]) -> list[Value]:
    """Return the values that a node reads. Raises GraphError if one is not defined yet."""
    for name in node.inputs:
        if name not in values:
            raise GraphError(f"it reads {name!r} before anything defines it")
    return [values[name] for name in node.inputs]
