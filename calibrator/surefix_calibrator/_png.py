"""Renders a matplotlib figure to bytes."""

import io

from matplotlib.figure import Figure


def as_png(figure: Figure) -> bytes:
    """Return the figure as a PNG file. It names no matplotlib version, so the same figure gives the same bytes."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
    return image.getvalue()
