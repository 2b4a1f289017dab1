"""Numbers over a model's states: kernels, structures and elasticities."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.patches import Rectangle

from ipmbook._checks import one_of
from ipmbook.analysis.growth import asymptotic
from ipmbook.analysis.perturbation import sensitivity
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Dense, Operator
from ipmbook.model.display import brief
from ipmbook.model.interface import kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.risks import unchecked
from ipmbook.model.states import trait_level
from ipmbook.plot.style import axes, colour, plain

_MOST_CELLS, _PIXELS = 2000, 500  # along each side of an image


def _width(states: pd.Index, trait: str) -> float:
    midpoints = np.unique(states.get_level_values(trait).dropna())
    return float(midpoints[1] - midpoints[0]) if len(midpoints) > 1 else 1.0


def kernel(model: Model, part: str = "K", *, ax: Axes | None = None) -> Axes:
    """``"P"``, ``"F"`` or their sum ``"K"`` as an image, from the state now to the next.

    The colours follow the square root, so that reproduction shows beside survival. With over 2,000
    states, each of 500 by 500 pixels is the mean of its cells.

    Examples
    --------
    >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
    >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)
    >>> ax = ipm.plot.kernel(model, "P")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('z now', 'z next year')
    """
    one_of(part, ["K", "P", "F"], "part")
    with unchecked():  # The picture is how a poor mesh or limit is seen.
        if len(model.states) > _MOST_CELLS:
            values = _pixels(getattr(kernels_of(model), part))
        else:
            values = getattr(model.matrix(), part)
    return _image(axes(ax), model.states, values, part, 1)


def _pixels(matrix: Operator) -> np.ndarray:
    """The means of squares of cells, for a matrix with far more of them than a figure shows."""
    edges = np.linspace(0, matrix.size, _PIXELS + 1).round().astype(int)
    groups = np.repeat(np.arange(_PIXELS), np.diff(edges))
    sums = [
        np.add.reduceat(matrix.dot(1.0 * (groups == some[:, None])), edges[:-1], axis=1)
        for some in np.split(np.arange(_PIXELS), 20)
    ]
    return np.asarray(np.vstack(sums).T / np.outer(np.diff(edges), np.diff(edges)))


def _image(ax: Axes, states: pd.Index, values: np.ndarray, label: str, per_width: int) -> Axes:
    trait, extent, name = trait_level(states), 2 * (-0.5, len(states) - 0.5), "state"
    if trait is not None and states.nlevels == 1:
        width, name = _width(states, trait), trait
        extent = 2 * (states[0] - width / 2, states[-1] + width / 2)
        values, label = values / width**per_width, f"{label} (density)" if per_width else label
    else:
        blocks = (
            pd.Series(states.get_level_values(0)).reset_index().groupby(states.names[0], sort=False)
        )
        centres = blocks["index"].mean()
        centres = centres.iloc[:: -(-len(centres) // 12)]
        labels = [plain(brief(x)) for x in centres.index]
        ax.set_xticks(centres, labels)
        ax.set_yticks(centres, labels)
        name = states.names[0]
    is_signed = values.min() < -1e-9 * values.max()
    shades, norm = ("RdBu_r", CenteredNorm()) if is_signed else ("cividis", PowerNorm(0.5))
    image = ax.imshow(values, origin="lower", extent=extent, cmap=shades, norm=norm)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.85)
    ax.set(xlabel=f"{plain(name)} now", ylabel=f"{plain(name)} next year")
    return ax


def structure(
    values: Model | pd.Series, *, label: str | None = None, ax: Axes | None = None, **line: Any
) -> Axes:
    """Shares by state, as a density over the trait or as bars.

    Parameters
    ----------
    values : model or Series
        A model stands for its stable structure. Each stage gets a curve; ages, quality classes and
        a second trait are added up, and a stage without the trait has its share in the legend.
    label : str, optional
        For the legend, when several share the axes.
    **line
        Passed to Matplotlib.

    Examples
    --------
    >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
    >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)
    >>> ax = ipm.plot.structure(model, label="ungrazed")
    >>> ax = ipm.plot.structure(model.replace({"growth.z": 0.3}), label="grazed", ax=ax)
    >>> ax.get_legend_handles_labels()[1]
    ['ungrazed', 'grazed']
    """
    if isinstance(values, IPM | MatrixModel):
        values = asymptotic.stable_structure(values)
    ax = axes(ax)
    if trait_level(values.index) is None:
        return _bars(ax, values.to_frame(label or ""), "share", **line)
    _curves(ax, values, label, line)
    ax.set(ylabel="density")
    return ax


def _curves(ax: Axes, values: pd.Series, label: str | None, line: dict[str, Any]) -> None:
    trait = str(trait_level(values.index))
    width = _width(values.index, trait)
    has_stages = "stage" in values.index.names
    for stage, part in values.groupby("stage", sort=False) if has_stages else [(None, values)]:
        name = ", ".join(map(plain, filter(None, [label, stage])))
        curve = part.groupby(trait).sum() / width
        if curve.empty:
            ax.plot([], [], " ", label=f"{name}: {part.sum():.3g} in all")
        elif curve.any():
            style: dict[str, Any] = {"color": colour(len(ax.lines)), "label": name}
            ax.plot(curve.index, curve, **style | line)
    if (has_stages or label) and ax.get_legend_handles_labels()[0]:
        ax.legend()
    ax.set(xlabel=plain(trait))


def _bars(ax: Axes, table: pd.DataFrame, label: str, /, **bar: Any) -> Axes:
    table = table.groupby(level=0, sort=False).sum()
    places, height = np.arange(len(table)), 0.8 / table.shape[1]
    taken = {key: x for key, x in bar.items() if hasattr(Rectangle, f"set_{key}")}
    for i, name in enumerate(table):
        offset = (i + 0.5) * height - 0.4
        style: dict[str, Any] = {"color": colour(i), "label": plain(name)}
        ax.barh(places + offset, table[name], height, **style | taken)
    ax.set_yticks(places, list(map(plain, table.index)))
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))
    ax.axvline(0, color="0.3", linewidth=0.8)
    if table.shape[1] > 1 or (label == "share" and table.columns[0]):
        ax.legend()
    return ax


def elasticity(
    values: Model | pd.Series | pd.DataFrame, to: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A result of `elasticity`, `sensitivity` or `ltre`, or a model and what to compute it `to`.

    Parameters are drawn as bars, rates as curves over the trait, and matrix entries as an image.

    Examples
    --------
    >>> survival = ipm.Rate("survival", "z", family="bernoulli", coef=[-1.0, 1.0])
    >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
    >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=survival * growth, F=0.4 * growth)
    >>> ax = ipm.plot.elasticity(model, to="parameters")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['survival.Intercept', 'survival.z', 'growth.Intercept', 'growth.z', 'growth.sd']
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = sensitivity.elasticity(values, to)
    elif to not in (None, values.attrs.get("to")):
        raise ModelError(f"This result was not computed with to={to!r}. Give the model itself.")
    ax, measure = axes(ax), values.attrs.get("measure", "elasticity")
    if isinstance(values, pd.DataFrame) and values.columns.equals(values.index):
        cells = values.to_numpy()
        cells = _pixels(Dense(cells)) if len(cells) > _MOST_CELLS else cells
        return _image(ax, values.index, cells, measure, 0 if measure == "sensitivity" else 2)
    table = pd.DataFrame(values)
    if (trait := trait_level(table.index)) is None:
        return _bars(ax, table, measure)
    for name in table:
        _curves(ax, table[name], name, {})
    ax.set(ylabel=f"{measure} per unit of {plain(trait)}")
    return ax
