"""A population's future, with the uncertainty of a posterior."""

import numpy as np
import pandas as pd

from ipmbook._checks import central_limits, listing, one_of
from ipmbook._frozen import Frozen
from ipmbook.errors import ModelError
from ipmbook.model.states import StateSpace


def _intervals(draws: pd.DataFrame, level: float) -> pd.DataFrame:
    lower, upper = central_limits(level)
    values = draws.to_numpy()
    quantiles = np.quantile if np.isfinite(values).all() else _quantiles_where_defined
    middle = dict(
        zip(["median", "lower", "upper"], quantiles(values, [0.5, lower, upper], 0), strict=True)
    )
    return pd.DataFrame({"mean": draws.mean()} | middle)


def _quantiles_where_defined(values: np.ndarray, levels: list[float], axis: int) -> np.ndarray:
    return np.asarray(pd.DataFrame(values).quantile(levels))


class Forecast(Frozen):
    """The result of `Posterior.forecast`.

    Its quantities are the total ``"N"``, its ``"growth"`` from each year to the next, the mean of
    the trait under its own name, and the mean of each rate over the individuals that it acts on. In
    a model with stages, each but the growth is also given by stage: ``"N[adult]"``. A mean is
    missing where nobody is there to average over.

    Attributes
    ----------
    draws : DataFrame
        A row for each draw, and a column for each quantity and year.

    Examples
    --------
    With the ``posterior`` of the example in `Posterior`, the chance of fewer than 500 in year 20:

    .. code-block:: python

        forecast = posterior.forecast(environment=range(9, 20), seed=1)
        (forecast.draws["N", 20] < 500).mean()
    """

    draws: pd.DataFrame
    _space: StateSpace
    _years: np.ndarray
    _numbers: np.ndarray  # (draws, years, states)

    def __init__(
        self,
        space: StateSpace,
        index: pd.Index,
        years: np.ndarray,
        numbers: np.ndarray,
        totals: dict[str, dict[int, np.ndarray]],
    ) -> None:
        """`totals` holds each rate's sum over individuals, by stage: (draws, steps)."""
        sizes = {i: numbers[..., here].sum(-1) for i, here in enumerate(space.slices)}
        for trait in space.traits:
            z = space.index.get_level_values(trait.name).to_numpy()
            staged = [(i, here) for i, here in enumerate(space.slices) if space.stages[i].traits]
            totals = {name + " (rate)" * (name == trait.name): x for name, x in totals.items()}
            totals = {trait.name: {i: numbers[..., here] @ z[here] for i, here in staged}} | totals
        labels = {i: stage.name for i, stage in enumerate(space.stages) if space.has_stages}
        found = {"N": numbers.sum(-1)} | {f"N[{name}]": sizes[i] for i, name in labels.items()}
        with np.errstate(invalid="ignore"):
            found["growth"] = found["N"][:, 1:] / found["N"][:, :-1]
            for name, sums in totals.items():
                own = {i: sizes[i][:, : total.shape[1]] for i, total in sums.items()}
                # The kernel's own rates come after the built-in quantities if names collide.
                label = f"{name} (rate)" if name in found else name
                found[label] = sum(sums.values()) / sum(own.values())
                found |= {f"{label}[{labels[i]}]": sums[i] / own[i] for i in sums if labels}
        names = np.repeat(list(found), [values.shape[1] for values in found.values()])
        when = np.concatenate([years[: values.shape[1]] for values in found.values()])
        codes, quantities = pd.factorize(names)
        columns = pd.MultiIndex(
            [quantities, years], [codes, when - years[0]], names=["quantity", "year"]
        )
        draws = pd.DataFrame(np.hstack(list(found.values())), index, columns)
        self._set(draws=draws, _space=space, _years=years, _numbers=numbers)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The mean, median and central interval, by quantity and year.

        Examples
        --------
        .. code-block:: python

            forecast.summary(level=0.9).loc["N"]  # by year
        """
        return _intervals(self.draws, level)

    def structure(self, year: int, stage: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The same for the density of the trait in one year, over all stages or in one.

        Examples
        --------
        .. code-block:: python

            forecast.structure(year=20)["median"].plot()
        """
        space = self._space
        one_of(int(year) if isinstance(year, np.integer) else year, self._years.tolist(), "year")
        names = [each.name for each in space.stages if each.traits]
        if not names or stage not in (None, *names):
            raise ModelError(f"The stages with a trait are {listing(names)}; got {stage!r}.")
        grids = space.split(self._numbers[:, year - self._years[0]])
        chosen = zip(grids, space.stages, strict=True)
        n = sum(grid.sum((1, 2)) for grid, s in chosen if s.traits and stage in (None, s.name))
        table = pd.DataFrame(
            n, columns=pd.Index(space.traits[0].midpoints, name=space.traits[0].name)
        )
        return _intervals(table.div(table.sum(axis=1) * space.traits[0].width, axis=0), level)

    def __repr__(self) -> str:
        head = f"Forecast from {len(self.draws)} draws. The total:\n"
        return head + self.summary().loc["N"].to_string(float_format="{:.4g}".format)
