"""The picture that --plot writes."""

import io
import logging
import warnings
from dataclasses import replace
from pathlib import Path

from bernjax._density.outcome import Labels
from bernjax._density.result import Fit
from bernjax._distribution.storage import write_atomically

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps", "tif", "tiff", "webp")
_LABEL_LIMIT = 60


def format_of(path: str) -> str:
    return Path(path).suffix.removeprefix(".").lower()


def require_matplotlib() -> None:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it reports on its own caches
    try:
        import matplotlib
    except ImportError:
        raise ValueError(
            "--plot needs matplotlib. Run `pip install matplotlib`, or install bernjax[plot]."
        ) from None
    matplotlib.use("Agg")


def write_picture(fit: Fit, label: str, path: str) -> None:
    from matplotlib import pyplot

    if "\ufffd" in label:
        warnings.warn(
            "The column's name is not UTF-8, so the plot lacks some of its letters. Give its code "
            "page, as in --encoding cp1252.",
            stacklevel=1,
        )
    label = label if len(label) <= _LABEL_LIMIT else f"{label[:_LABEL_LIMIT]}..."
    figure, picture = replace(fit, _labels=Labels(label)).plot(), io.BytesIO()
    try:
        figure.savefig(picture, format=format_of(path), dpi=150)
    finally:
        pyplot.close(figure)
    write_atomically(path, picture.getvalue())
