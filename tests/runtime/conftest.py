import sys
from contextlib import contextmanager

import pytest


@pytest.fixture(scope="session")
def without_onnxruntime():
    """A context in which onnxruntime cannot be imported."""

    @contextmanager
    def hidden():
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(sys.modules, "onnxruntime", None)
            yield

    return hidden
