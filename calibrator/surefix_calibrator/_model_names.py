"""The list of position models. It stands apart from them so that `--help` needs no offline library."""

FAMILY_NAMES = ("knn", "kernel", "elm", "mlp", "pathloss")
"""Each names a module in `_models`, whose function `fit` is a `Family`."""

MODELS = ("auto", *FAMILY_NAMES)
"""The choices for `--model`. `auto` blends all the families, `pathloss` only if the receivers are placed."""
