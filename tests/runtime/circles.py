"""Compares fixes from the NumPy runtime with onnxruntime's."""

import math


def assert_each_holds_the_other(on_numpy, stock):
    """Each NumPy circle holds onnxruntime's, and is wider by about the allowance."""
    assert len(on_numpy) == len(stock) > 0
    for ours, theirs in zip(on_numpy, stock, strict=True):
        for key in ("device", "certified", "reason", "floor", "heard", "moving"):
            assert ours.get(key) == theirs.get(key)
        if theirs["radius"] is not None:
            apart = math.dist((ours["x"], ours["y"]), (theirs["x"], theirs["y"]))
            assert apart + theirs["radius"] < ours["radius"] < theirs["radius"] * 1.003 + 0.007
