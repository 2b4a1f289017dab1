"""The colours and settings that the figures share."""

from typing import Any

import matplotlib.pyplot as plt
from cycler import cycler
from matplotlib.axes import Axes

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "figure.dpi": 130,
    "figure.figsize": (6.0, 3.4),
    "font.size": 9.5,
    "image.cmap": "cividis",
    "legend.frameon": False,
}


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def colour(number: int) -> str:
    return PALETTE[number % len(PALETTE)]


def plain(text: Any) -> str:
    """A name from the user's data, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
