"""What the report's charts share. They are inline SVG, and long series are averaged for a small page."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#2563eb", "#ea580c", "#94a3b8"
_MOST_POINTS = 300
_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # a name of the user's is never a formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}

Arguments = ParamSpec("Arguments")


def as_svg(draw: Callable[Arguments, Figure | None]) -> Callable[Arguments, str]:
    @wraps(draw)
    def render(*args: Arguments.args, **kwargs: Arguments.kwargs) -> str:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the font
            if (figure := draw(*args, **kwargs)) is None:
                return ""
            figure.savefig(text := io.StringIO(), format="svg", metadata={"Date": None, "Creator": None})
        return text.getvalue()[text.getvalue().index("<svg") :]

    return render


def averaged(points: Sequence[tuple[float, float]]) -> np.ndarray:
    pieces = np.array_split(np.array(points), min(len(points), _MOST_POINTS))
    return np.array([piece.mean(axis=0) for piece in pieces])
