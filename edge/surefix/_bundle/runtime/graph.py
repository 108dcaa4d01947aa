"""Runs an exported ONNX graph on whichever runtime this machine has."""

from collections.abc import Sequence
from types import ModuleType
from typing import Literal

import numpy as np

from surefix._base import Array, Floats, InputError
from surefix._bundle.runtime.interpreter import Interpreter
from surefix._bundle.runtime.onnx_file import INPUT_NAME

BATCH = 128  # scans that are answered together; more gain no speed, and cost memory
_VECTOR_ROWS = 4  # how many rows onnxruntime's vector kernels take at a time

Runtime = Literal["auto", "numpy", "onnxruntime"]
_chosen: Runtime = "auto"


def choose_runtime(runtime: Runtime) -> None:
    """Make every later Graph of this process use this runtime. Raises InputError if it is not installed."""
    global _chosen
    if runtime == "onnxruntime" and _import_onnxruntime() is None:
        raise InputError("onnxruntime cannot be imported here. Install it, or pass --runtime numpy.")
    _chosen = runtime


class Graph:
    """Runs an ONNX model, whose file is `parts` joined end to end. Threads may share it.

    A scan gets the same outputs whatever batch it is in. Raises the runtime's own error for a model that it refuses.
    """

    def __init__(self, *parts: bytes) -> None:
        onnxruntime = None if _chosen == "numpy" else _import_onnxruntime()
        self._runtime = Interpreter(parts) if onnxruntime is None else _Session(onnxruntime, parts)

    @property
    def on_numpy(self) -> bool:
        """Return whether the graph runs on NumPy, whose circles need an allowance for rounding."""
        return isinstance(self._runtime, Interpreter)

    def run(self, rssi: Floats, *outputs: str) -> list[Floats]:
        """Return the named outputs for (scans, receivers) float32 dBm."""
        if len(rssi) <= BATCH:
            return self._runtime.run(rssi, outputs)
        parts = [self._runtime.run(rssi[start : start + BATCH], outputs) for start in range(0, len(rssi), BATCH)]
        return [np.concatenate(column) for column in zip(*parts, strict=True)]


class _Session:
    """Runs a graph on onnxruntime, which is set up to use little memory and one core."""

    def __init__(self, onnxruntime: ModuleType, parts: Sequence[bytes]) -> None:
        options = onnxruntime.SessionOptions()
        # Spare threads would spin on the cores that the broker and the network loop need.
        options.intra_op_num_threads = 1
        options.inter_op_num_threads = 1
        # With these two options on, onnxruntime would never release the memory of its largest batch.
        options.enable_mem_pattern = False
        options.enable_cpu_mem_arena = False
        options.log_severity_level = 4  # fatal errors only; the others are raised
        self._session = onnxruntime.InferenceSession(b"".join(parts), options, providers=["CPUExecutionProvider"])
        # The session keeps a whole copy of the model only to fall back to another provider. Dropping it saves memory.
        self._session.disable_fallback()
        self._session._model_bytes = None

    def run(self, rssi: Floats, outputs: tuple[str, ...]) -> list[Array]:
        """Return the named outputs for (scans, receivers) float32 dBm."""
        # The batch is padded to a multiple of `_VECTOR_ROWS`. onnxruntime computes leftover rows by other code, whose
        # rounding can differ, so a scan's result would otherwise depend on its batch.
        padding = rssi[:1].repeat(-len(rssi) % _VECTOR_ROWS, axis=0)
        results = self._session.run(outputs, {INPUT_NAME: np.concatenate([rssi, padding])})
        return [result[: len(rssi)] for result in results]


def _import_onnxruntime() -> ModuleType | None:
    """Return the onnxruntime module, or None if it cannot be imported."""
    try:
        import onnxruntime
    except (ImportError, OSError):  # not installed, or built for another C library
        return None
    module: ModuleType = onnxruntime
    return module
