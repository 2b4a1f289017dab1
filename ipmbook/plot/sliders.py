"""A figure with a slider, which needs no server: every frame is drawn beforehand."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ipmbook._checks import listing
from ipmbook._progress import progress
from ipmbook.errors import ModelError

# An attribute, and not a script, since notebooks run scripts in different ways or not at all.
_MOVE = (
    "const box = this.closest('.ipm-slider'), frames = [...box.querySelectorAll('img')];"
    "frames.forEach((x, i) => x.style.display = i == this.value ? 'block' : 'none');"
    "const shown = frames[this.value].dataset.value;"
    "box.querySelector('output').textContent = shown; this.setAttribute('aria-valuetext', shown);"
)


class _Slider:
    def __init__(self, markup: str, summary: str) -> None:
        self._markup, self._summary = markup, summary

    def _repr_html_(self) -> str:
        return self._markup

    def __str__(self) -> str:
        return self._markup

    def __repr__(self) -> str:
        return self._summary


def _picture(drawn: Any) -> str:
    figure = drawn.figure if isinstance(drawn, Axes) else drawn
    if not isinstance(figure, Figure):
        raise ModelError(f"draw must return its Figure or Axes, not {type(drawn).__name__}.")
    figure.savefig(buffer := io.BytesIO(), format="png")
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def slider(
    draw: Callable[[Any], Figure | Axes],
    values: Iterable[Any],
    label: str,
    *,
    start: Any = None,
    alt: str = "",
) -> _Slider:
    """A figure for each of some values, shown one at a time under a slider.

    It shows itself in a notebook, and ``str`` of it is HTML for a web page. All the frames are in
    that HTML, so keep to a dozen or two. Fix the axes' limits, so that only the data move.

    Parameters
    ----------
    draw : callable
        Takes one value, draws a new figure, and returns it or its axes.
    values : list
    label : str
        What the values are.
    start : optional
        The value shown first. By default, the first.
    alt : str, optional
        A description of the figure, for those who cannot see it.

    Examples
    --------
    >>> def draw(sd):
    ...     growth = ipm.Transition("growth", "z", [0, 0.5], sd=sd)
    ...     return ipm.plot.kernel(ipm.IPM(ipm.Trait("z", -3, 3, 40), 0.8 * growth, 0))
    >>> ipm.plot.slider(draw, [0.2, 0.4], "spread of growth")
    <slider over 2 values of spread of growth>
    """
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ModelError(f"values must be a list, such as [1, 2] or range(1, 11), not {values!r}.")
    values = list(values)
    if not callable(draw) or len(values) < 2:
        raise ModelError("Give a function that draws one value, and at least two values.")
    names = [f"{x:g}" if isinstance(x, float) else str(x) for x in values]
    wanted = names[0] if start is None else f"{start:g}" if isinstance(start, float) else str(start)
    if wanted not in names:
        raise ModelError(f"start={start!r} is not among the values: {listing(names)}.")
    first, names, words = names.index(wanted), [*map(html.escape, names)], html.escape(label)
    frames = "".join(
        f'<img src="data:image/png;base64,{_picture(draw(values[i]))}" data-value="{names[i]}" '
        f'alt="{html.escape(alt)} Shown for {words} = {names[i]}." '
        f'style="display: {"block" if i == first else "none"}; max-width: 100%; margin: auto">'
        for i in progress(range(len(values)), "Frames")
    )
    control = (
        '<label style="display: flex; flex-wrap: wrap; gap: 0.6em; justify-content: center">'
        f'{words} <input type="range" min="0" max="{len(values) - 1}" value="{first}" '
        f'autocomplete="off" aria-valuetext="{names[first]}" oninput="{html.escape(_MOVE)}">'
        f'<output style="min-width: 3.5em">{names[first]}</output></label>'
    )
    return _Slider(
        f'<div class="ipm-slider">{frames}{control}</div>',
        f"<slider over {len(values)} values of {label}>",
    )
