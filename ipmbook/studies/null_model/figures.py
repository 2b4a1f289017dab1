"""The one figure element that both chapters need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def draw_loadings(
    ax: Any, ends: pd.DataFrame, labels: Mapping[str, str], colour: str = "C1"
) -> None:
    """A labelled line from the origin to each row of `ends`. Set the axes' limits first.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, pandas as pd
    >>> from ipmbook.studies import null_model
    >>> ends = pd.DataFrame({"PC1": [0.7, -0.7], "PC2": [0.7, 0.7]}, ["lifespan", "seeds"])
    >>> ax = plt.figure().add_subplot(xlim=(-1, 1), ylim=(-1, 1))
    >>> null_model.draw_loadings(ax, ends, {"lifespan": "L", "seeds": "S"})
    >>> [text.get_text() for text in ax.texts]
    ['L', 'S']
    """
    room = 0.06 * np.array([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())])
    placed = [np.array(text.get_position()) for text in ax.texts]
    for name, end in zip(ends.index, ends.to_numpy(), strict=True):
        ax.plot([0, end[0]], [0, end[1]], color=colour, linewidth=1)
        outward = room * end / (np.hypot(*end) or 1) if end.any() else room
        spot = end + 0.8 * outward
        while any((np.abs(spot - other) < room * [1.3, 0.9]).all() for other in placed):
            spot += 0.2 * outward
        placed.append(spot)
        ax.text(*spot, labels[name], ha="center", va="center")
