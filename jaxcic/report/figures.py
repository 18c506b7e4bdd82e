"""Making and saving figures without pyplot, so that no window or global state is involved."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from matplotlib.figure import Figure

from jaxcic.errors import InputError
from jaxcic.output import PathLike, whole_file

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
RED, BLUE, GREEN, ORANGE, PINK, GREY = "#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#999999"
MODEL_COLOURS = {"exact": RED, "paper": BLUE, "standard": GREEN}
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def new_figure(width: float = 8.0, height: float = 5.0) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def image_aspect(image: Any) -> Literal["equal", "auto"]:
    """Return the aspect for square pixels, unless they would make the image a thin strip."""
    return "equal" if max(image.shape) < 4 * min(image.shape) else "auto"


def response_remark(removed: float) -> str:
    """Return a title's end. `removed` is the share of signal that was read late, and has been moved back."""
    return f"; read-out response of {removed:.0%} undone" if removed else ""


def figure_format(path: PathLike) -> str:
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in .{', .'.join(_FORMATS)}")
    return ending


def save_figure(figure: Figure, path: PathLike | None, inputs: Iterable[PathLike] = ()) -> Figure:
    """Save `figure` if there is a path, whole or not at all, and return it."""
    if path is not None:
        ending = figure_format(path)
        with whole_file(path, inputs) as scratch:
            figure.savefig(scratch, format=ending)
    return figure
