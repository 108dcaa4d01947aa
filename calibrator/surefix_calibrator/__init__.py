"""The offline side: surveys, position models, the study and the simulated site. It has no public names."""

import os

# Read as torch loads. Its threads otherwise spin for so long that a busy machine slows training tenfold.
os.environ.setdefault("GOMP_SPINCOUNT", "10000")
