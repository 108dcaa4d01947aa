"""The choices for `--model`, apart from the models so that `--help` needs no offline library."""

MODELS = ("auto", "knn", "kernel", "elm", "mlp")
