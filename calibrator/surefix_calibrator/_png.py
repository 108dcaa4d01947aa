"""A matplotlib figure as bytes."""

import io

from matplotlib.figure import Figure


def as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
    return image.getvalue()
