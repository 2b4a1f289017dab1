r"""An IPM as a small matrix model.

If :math:`M` gives each state's share in each class, the matrix is
:math:`M K \, \mathrm{diag}(w) \, M^T \mathrm{diag}(M w)^{-1}`: each class's rates are their means
over the stable structure :math:`w`. It has the same :math:`\lambda`, and the structure :math:`M w`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, whole
from ipmbook._memory import fits_in_memory
from ipmbook.analysis.checked import checked, of_each
from ipmbook.analysis.growth.asymptotic import stable_structure
from ipmbook.errors import ModelError
from ipmbook.linalg.arrays import read_only
from ipmbook.model.interface import kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.population import numbers_by_state
from ipmbook.model.states import trait_level, trait_levels
from ipmbook.model.tolerances import Figures, growth_figure


class Collapsed(MatrixModel):
    """The result of `collapse`.

    Attributes
    ----------
    boundaries : ndarray
        The trait values between its classes.
    """

    boundaries: np.ndarray
    _shares: np.ndarray
    _source: Model

    def classify(self, numbers: Any) -> pd.Series:
        """Numbers over the original model's states, as numbers in these classes."""
        return pd.Series(
            self._shares @ numbers_by_state(self._source, numbers, "numbers"), self.states
        )


def _rising(given: Any, low: float, high: float, what: str) -> np.ndarray:
    values = np.ravel(np.asarray(given, dtype=float))
    if not (np.diff([low, *values, high]) > 0).all():
        raise ModelError(
            f"{what} must rise, and lie between {low:g} and {high:g}: {listing(values)}."
        )
    return values


def _of_classes(result: Collapsed, _: Any) -> Figures:
    perron = kernels_of(result).perron
    shares = pd.Series(perron.right)
    return growth_figure(perron.root) | of_each(shares, 0.5, "the stable share of class {}")


@checked(_of_classes)
def collapse(
    model: Model,
    classes: int | None = None,
    *,
    quantiles: Sequence[float] | None = None,
    boundaries: Sequence[float] | None = None,
    pool: bool = False,
) -> Collapsed:
    """A matrix model with a few classes of the trait, and the same growth rate.

    Other results change, since an individual forgets where in its class it was.

    Parameters
    ----------
    model : IPM, or a MatrixModel from `IPM.matrix`
    classes : int, optional
        This many, each with an equal share of the stable structure.
    quantiles, boundaries : list, optional
        Or the inner limits of the classes, as quantiles of the stable structure or as trait values.
        One that falls inside a bin splits it.
    pool : bool
        Merge stages and ages. By default each has its own copy of the classes. Latent quality and
        a second trait are always merged.

    Returns
    -------
    MatrixModel
        Its states are labelled with each class's mean trait. Those that are empty at the stable
        structure have no rates, and are left out. It also has ``boundaries``, and a method
        ``classify`` that sorts numbers over the original states into its own.

    Examples
    --------
    >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
    >>> seedling = ipm.Transition("seedling", "1", coef=[0.5], sd=0.2)
    >>> plant = ipm.IPM(ipm.Trait("z", -1, 4), P=0.7 * growth, F=0.4 * seedling)
    >>> small = ipm.collapse(plant, quantiles=[0.5, 0.8])
    >>> round(ipm.growth_rate(small), 6), ipm.stable_structure(small).round(6).tolist()
    (1.1, [0.5, 0.3, 0.2])
    """
    w, states = stable_structure(model).to_numpy(), model.states
    if (name := trait_level(states)) is None or isinstance(model, Collapsed):
        raise ModelError("Only a model with a trait on a mesh can be collapsed.")
    if sum(x is not None for x in (classes, quantiles, boundaries)) != 1:
        raise ModelError("Give one of classes, quantiles and boundaries.")
    count = 1 + np.asarray(boundaries if quantiles is None else quantiles).size
    count = count if classes is None else whole(classes, "classes", 1)
    size = float(count) * (1 if pool else len(states) / states.get_level_values(name).nunique())
    what = f"A matrix of {count:,} classes of {name!r}"
    fits_in_memory(size * (4 * size + 6 * len(states)), what, "Use fewer classes, or pool=True.")
    bins, z = pd.factorize(states.get_level_values(name), sort=True)
    if isinstance(model, IPM) and model.trait:
        edges = model.trait.edges
    else:
        half = np.diff(z).mean() / 2 if len(z) > 1 else 0.5
        edges = np.append(z - half, z[-1] + half)
    has_trait = bins >= 0
    density = np.bincount(bins[has_trait], w[has_trait], len(z))
    if not density.any():
        raise ModelError("In the long run nobody is in a stage that has the trait.")
    if boundaries is None:
        if quantiles is None:
            quantiles = np.linspace(0, 1, count + 1)[1:-1].tolist()
        cumulative = np.append(0, density.cumsum() / density.sum())
        cuts = np.interp(_rising(quantiles, 0, 1, "quantiles"), cumulative, edges)
    else:
        cuts = _rising(boundaries, edges[0], edges[-1], "boundaries")
    below = ((np.array([edges[0], *cuts, edges[-1]])[:, None] - edges[:-1]) / np.diff(edges)).clip(
        0, 1
    )
    in_class = np.diff(below, axis=0)
    # The mean of each piece of a bin, not of the whole, keeps two classes in one bin apart.
    middles = edges[:-1] + np.diff(edges) * (below[1:] + below[:-1]) / 2
    means = (in_class * middles) @ density / np.maximum(in_class @ density, 1e-300)

    merged = [*trait_levels(states), "quality"]
    kept = [] if pool else [level for level in states.names if level not in merged]
    keys = [states.get_level_values(level) for level in kept]
    group, labels = pd.factorize(pd.MultiIndex.from_arrays([*keys, has_trait]))
    rows, index = [], []
    for i, (*label, is_sized) in enumerate(labels):
        rows += list((group == i) * in_class[:, bins]) if is_sized else [(group == i) * 1.0]
        index += [(*label, mean) for mean in (means if is_sized else [np.nan])]
    is_used = np.array(rows) @ w > 0
    shares = np.array(rows)[is_used]
    within = shares * w / (shares @ w)[:, None]
    P, F = (
        read_only(shares @ kernel.dot(within).T)
        for kernel in (kernels_of(model).P, kernels_of(model).F)
    )
    labels = pd.MultiIndex.from_tuples(index, names=[*kept, name])[is_used]
    labels = labels if kept else labels.get_level_values(0)
    extras = {"boundaries": read_only(cuts), "_shares": shares, "_source": model}
    return object.__new__(Collapsed)._set(P=P, F=F, states=labels, **extras)
