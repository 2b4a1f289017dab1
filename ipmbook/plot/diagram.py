"""A model's life cycle as boxes and arrows."""

import functools
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from ipmbook._checks import finite, listing, suggestion
from ipmbook.errors import ModelError
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.matrix import MatrixModel
from ipmbook.plot.lanes import Picture, Point, arrange
from ipmbook.plot.routes import Graph, graph_of_cycle, graph_of_matrix
from ipmbook.plot.style import colour, plain

_PAGE = 480.0, 620.0  # the room on a printed page, in points
_HEAD, _BEND, _LEADING = 6.0, 10.0, 1.25


def life_cycle(
    model: Model,
    *,
    names: Mapping[Any, str] | None = None,
    threshold: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The stages of a model, and the routes between them, labelled with its rates.

    Survival is a solid line and reproduction a dashed one. An IPM's routes carry its expressions
    as they were written, so it needs no environment. One with neither stages nor ages is drawn from
    one census to the next. A matrix model's routes carry its entries, to three significant figures.
    Routes of one kind to one stage join, and each has its label in its own bend.

    Parameters
    ----------
    model : IPM or MatrixModel
        A matrix may have up to 60 stages, or 36 classes of a trait.
    names : dict, optional
        Other words for stages, rates or traits: ``{"z": "log mass", "s": "survival"}``.
    threshold : float, optional
        Entries of a matrix below this are left out, and counted in a note. By default it is 0,
        or 0.001 for classes of a trait, and rises until at most 100 entries (or four a stage) are
        left. Each stage then also keeps its main way in and out.
    ax : Axes, optional
        The diagram and its text are scaled to fit. A new figure is as large as the diagram needs.

    Examples
    --------
    >>> plant = ipm.MatrixModel([[0, 0], [0.5, 0.8]], [[0, 2], [0, 0]], ["seed", "adult"])
    >>> ax = ipm.plot.life_cycle(plant, names={"seed": "seed bank"})
    >>> [text.get_text() for text in ax.texts]
    ['seed bank', 'adult', '0.5', '2', '0.8', 'survival (P)', 'reproduction (F)']
    """
    graph = _graph(model, {} if names is None else names, threshold)
    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    room = _PAGE
    if ax is not None:
        slot = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        # A layout engine will hand these axes the margins that ticks would have taken.
        growth = 1.2 if ax.figure.figure.get_layout_engine() else 1
        room = tuple(growth * np.array(slot.size) * 72 / ax.figure.dpi)
    picture = arrange(graph, functools.cache(_measure), room)
    low, high = picture.bounds()
    size = high - low
    if ax is None:
        ax = plt.subplots(figsize=(size + 6) / 72, layout="constrained")[1]
    else:
        size = np.maximum(size, np.divide(room, 1.15))  # A small diagram is not blown up.
    across, up = np.transpose([low + high - size, low + high + size]) / 2
    ax.set(xlim=across, ylim=up, aspect="equal", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    _draw(ax, picture)
    return ax


def _graph(model: Model, names: Mapping[Any, str], threshold: float | None) -> Graph:
    if not isinstance(model, IPM | MatrixModel):
        raise ModelError(
            f"A life cycle is drawn from an IPM or a MatrixModel, not {type(model).__name__}. "
            "Give arrays to MatrixModel first."
        )
    if not isinstance(names, Mapping):
        raise ModelError(f"names must be a dict from the model's names to yours, not {names!r}.")
    if threshold is not None and finite(threshold, "threshold") < 0:
        raise ModelError(f"threshold cannot be negative ({threshold}). Give 0 to draw every entry.")
    known: dict[Any, None] = {}

    def name(key: Any) -> str:
        known[key] = None
        return str(names.get(key, key))

    if isinstance(model, MatrixModel):
        graph = graph_of_matrix(model, name, threshold)
    else:
        graph = graph_of_cycle(core_of(model).cycle, name)
    for key in names:
        if key not in known:
            raise ModelError(
                f"names has {key!r}, which is not in the diagram.{suggestion(key, known)} "
                f"It has {listing(known)}."
            )
    return graph


def _font(role: str) -> FontProperties:
    return FontProperties(size={"name": 9.5, "detail": 8.0}.get(role, 8.5))


def _measure(text: str, role: str) -> Point:
    font, lines = _font(role), text.split("\n")
    width = max(text_to_path.get_text_width_height_descent(x, font, False)[0] for x in lines)
    # On a screen, letters snap to whole pixels and a word may come out wider.
    return 1.04 * width, _LEADING * font.get_size_in_points() * len(lines)


def _rounded(corners: np.ndarray) -> Path:
    """A path through right-angled corners, with a quarter circle at each."""
    lengths = np.hypot(*np.diff(corners, axis=0).T)
    ways = np.diff(corners, axis=0) / lengths[:, None]
    lengths[1:-1] /= 2  # These have a bend at both ends.
    points, codes = [corners[0]], [Path.MOVETO]
    for i, corner in enumerate(corners[1:-1]):
        before, after = min(_BEND, *lengths[i : i + 2]) * ways[i : i + 2]
        points += [corner - before, corner - 0.448 * before, corner + 0.448 * after, corner + after]
        codes += [Path.LINETO, *[Path.CURVE4] * 3]
    return Path([*points, corners[-1]], [*codes, Path.LINETO])


def _is_dark(ax: Axes) -> bool:
    for patch in (ax.patch, ax.figure.patch):
        *rgb, alpha = to_rgba(patch.get_facecolor())
        if alpha > 0.5:
            return bool(np.mean(rgb) < 0.45)
    return bool(np.mean(to_rgba(plt.rcParams["text.color"])[:3]) > 0.5)


def _draw(ax: Axes, picture: Picture) -> None:
    is_dark, older = _is_dark(ax), set(ax.get_children())
    ink, faint = ("0.95", "0.75") if is_dark else ("0.1", "0.35")
    inks = {"P": colour(5 if is_dark else 0), "F": colour(4 if is_dark else 1), "detail": faint}
    for (x, y), (width, height), kernel in picture.boxes:
        shade = inks.get(kernel, faint)
        corner = x - width / 2, y - height / 2
        style: dict[str, Any] = {"ec": shade, "fc": to_rgba(shade, 0.09), "lw": 0.8, "zorder": 2}
        ax.add_patch(FancyBboxPatch(corner, width, height, "round,pad=0,rounding_size=5", **style))
    for given, kernel, has_head in picture.arrows:
        corners, shade = np.array(given, float), inks.get(kernel, ink)
        if has_head:
            tip, way = corners[-1].copy(), corners[-1] - corners[-2]
            way *= _HEAD / np.hypot(*way)
            wing = 0.4 * way[::-1] * [1, -1]
            ax.add_patch(Polygon([tip, tip - way + wing, tip - way - wing], fc=shade, lw=0))
            corners[-1] -= 0.9 * way
        style = {"ec": shade, "lw": 1.1, "ls": (0, (3.2, 1.8)) if kernel == "F" else "-"}
        if kernel == "time":
            style = {"ec": to_rgba(faint, 0.4), "lw": 0.5}
        ax.add_patch(PathPatch(_rounded(corners), fill=False, snap=False, **style))
    for (x, y), text, role in picture.labels:
        style = {"color": inks.get(role, ink), "font": _font(role)}
        style |= {"ha": "center", "va": "center", "usetex": False, "parse_math": True}
        ax.text(x, y, plain(text), in_layout=False, **style)
    ax.add_artist(_Scaler(ax, [x for x in ax.get_children() if x not in older]))


class _Scaler(Artist):
    """Keeps text and lines in proportion to the axes, whose size is settled only when drawn."""

    zorder = -np.inf

    def __init__(self, ax: Axes, parts: list[Artist]) -> None:
        super().__init__()
        self.set_in_layout(False)
        self.ax = ax
        self.texts = [(x, float(x.get_fontsize())) for x in parts if isinstance(x, Text)]
        self.lines = [(x, x.get_linewidth()) for x in parts if isinstance(x, Patch)]

    def draw(self, renderer: Any) -> None:
        scale = self.ax.bbox.width / abs(self.ax.viewLim.width) / renderer.points_to_pixels(1)
        for text, size in self.texts:
            text.set_fontsize(max(size * scale, 1))
        for line, width in self.lines:
            line.set_linewidth(width * scale)
