"""Bootstrap samples of individuals or of larger clusters, each with all its rows in every table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.model_draws import fits_in, parts_in
from ipmbook.formula.groupings import Grouping
from ipmbook.model.definition import Definition
from ipmbook.model.predictor import Curve, RandomEffect
from ipmbook.model.tables import as_list, identities, refuse_rows, require_column

_MOST_LEFT_OUT = 0.1  # of a rate's variance from random effects, by resampling another grouping


def _variances_of_means(part: Definition) -> dict[Grouping, float]:
    """By grouping, roughly what the sampling of its levels adds to the variance of the rate."""
    found: dict[Grouping, float] = {}
    deviations = (curve for curve in part.predictor.curves if curve.is_deviation)
    terms: list[RandomEffect | Curve] = [*part.predictor.effects, *deviations]
    for term in terms:
        if term.grouping is None or term.coef is None:
            continue
        try:
            effects = term.coef @ term.columns(part.middle)
        except (KeyError, DataError):  # Its effects differ among categories.
            effects = term.coef.mean(1)
        found[term.grouping] = found.get(term.grouping, 0.0) + effects.var() / len(effects)
    return found


def coarsest_grouping(models: Any, tables: Sequence[pd.DataFrame]) -> list[str] | None:
    """The columns of the grouping that holds all the others of any weight, if there are any."""
    by_rate = [_variances_of_means(part.origin or part) for part in parts_in(models)]
    groupings = sorted({x for rate in by_rate for x in rate}, key=lambda x: (len(x.levels), x.name))
    weighty = {
        grouping
        for rate in by_rate
        for grouping, variance in rate.items()
        if variance > _MOST_LEFT_OUT * sum(rate.values())
    }

    def holds(outer: Grouping, inner: Grouping) -> bool:
        names = list(dict.fromkeys([*inner.variables, *outer.variables]))
        pairs = (table[names].dropna().drop_duplicates() for table in tables if inner.is_in(table))
        return not any(x.duplicated(list(inner.variables)).any() for x in pairs)

    for outer in (x for x in groupings if all(map(x.is_in, tables))):
        if all(holds(outer, inner) for inner in weighty):
            return list(outer.variables)
    if not weighty:
        return None
    raise ModelError(
        f"The rates have random effects of {listing(sorted({x.name for x in weighty}))}, and no "
        "one grouping in all the tables holds them, so resampling any one would miss some of the "
        "uncertainty. Use method='draws', which carries them all; or choose one with by=."
    )


def _columns(tables: Sequence[pd.DataFrame], by: Any) -> list[list[str]]:
    """For each table, the columns that together name a cluster."""
    given = as_list(by)
    is_flat = all(isinstance(name, str) for name in given)
    is_everywhere = is_flat and all(name in table for name in given for table in tables)
    if len(given) != len(tables) or isinstance(by, str):
        if (
            not is_flat
            or not given
            or not (isinstance(by, str) or len(tables) == 1 or is_everywhere)
        ):
            raise DataError(f"by must name one column for each of the {len(tables)} tables.")
        return [given] * len(tables)
    if is_everywhere and len(set(given)) > 1 and "mother" not in given:
        raise DataError(
            f"by={given} could be one column for each table, which is "
            f"{[[name] for name in given]}; or an id of several columns, which is "
            f"{[given] * len(given)}. Give one of those."
        )
    columns = list(map(as_list, given))
    if len(set(map(len, columns))) > 1:
        raise DataError("by must name as many columns in one table as in another.")
    return columns


def _by_content(table: pd.DataFrame) -> np.ndarray:
    """An order of the rows that does not depend on the order that they came in."""
    return np.argsort(pd.util.hash_pandas_object(table.astype(str), index=False).to_numpy())


def _of_copies(labels: pd.Series, copies: np.ndarray) -> pd.Series:
    """The same labels in the first copy of each cluster, and others in each later copy."""
    if pd.api.types.is_numeric_dtype(labels):
        return labels + copies * (labels.max() - labels.min() + 1)
    text = labels.astype(str) + np.where(copies > 0, np.char.add(" copy ", copies.astype(str)), "")
    return text.where(labels.notna())


class Clusters:
    """Each is under a new label each time it is drawn, unless `keeps_labels` is set.

    So are the levels of the `models`' finer groupings within a second copy of a cluster. Otherwise
    an individual would seem to repeat itself exactly, and individuals to differ far too much.
    """

    def __init__(self, tables: Sequence[pd.DataFrame], by: Any, models: Any) -> None:
        self._tables, self._models, self.keeps_labels = tables, models, False
        self.is_by_row = by is None
        if by is None:
            self._orders = list(map(_by_content, tables))
            self.name, self.count = "rows", min(map(len, tables))
            return
        keys, columns = [], _columns(tables, by)
        for table, names in zip(tables, columns, strict=True):
            for name in names:
                require_column(table, name, "The bootstrap, unless by= names another or is None,")
                refuse_rows(table, name, table[name].isna(), "given", "the bootstrap's data")
            keys.append(table[names].astype(object).set_axis(range(len(names)), axis=1))
        every = pd.concat(keys)
        order, codes = _by_content(every), np.empty(len(every), int)
        codes[order] = identities(every.iloc[order], list(every), "The bootstrap")
        self.name, self.count = ":".join(map(str, columns[0])), codes.max(initial=-1) + 1
        if self.count < 2:
            raise DataError(f"{by!r} has {self.count} values, too few to resample.")
        self._codes = np.split(codes, np.cumsum(list(map(len, keys)))[:-1])
        # Of a plot and a tag, it is the tag that takes the new labels.
        self._labelled = [names[int(every.nunique().argmax())] for names in columns]
        parts = parts_in(models)
        groupings = (term.grouping for part in parts for term in part.predictor.effects)
        finer = {x.name for x in groupings if len(x.levels) > self.count}
        self._finer = finer - {name for part in parts for name in part.variables}

    def freedom(self) -> float:
        """The degrees of freedom among clusters, less any that the models' covariates take."""
        replications = (x for fit in fits_in(self._models) for x in fit.replications)
        own = [x.freedom for x in replications if x.grouping == self.name]
        return float(min([max(self.count - 1, 1), *own]))

    def relabelled(self) -> list[pd.DataFrame]:
        """The data as they are but for new labels, which keep neither spacing nor order."""
        labels = (np.arange(self.count) ** 2 + 1)[::-1]
        each = zip(self._tables, self._labelled, self._codes, strict=True)
        return [table.assign(**{name: labels[codes]}) for table, name, codes in each]

    def resample(self, rng: np.random.Generator) -> list[pd.DataFrame]:
        if self.is_by_row:
            picks = (rng.choice(order, len(order)) for order in self._orders)
            each = zip(self._tables, picks, strict=True)
            return [table.iloc[rows].reset_index(drop=True) for table, rows in each]
        chosen, samples = rng.integers(self.count, size=self.count), []
        copies = pd.Series(chosen).groupby(chosen).cumcount().to_numpy()
        for table, name, codes in zip(self._tables, self._labelled, self._codes, strict=True):
            sizes = np.bincount(codes, minlength=self.count)
            labels = np.repeat(np.arange(self.count), sizes[chosen])
            within = np.arange(len(labels)) - (sizes[chosen].cumsum() - sizes[chosen])[labels]
            rows = np.argsort(codes, kind="stable")[
                (sizes.cumsum() - sizes)[chosen[labels]] + within
            ]
            sample = table.iloc[rows].reset_index(drop=True)
            for finer in self._finer.intersection(table) - {name}:
                sample[finer] = _of_copies(sample[finer], copies[labels])
            samples.append(sample if self.keeps_labels else sample.assign(**{name: labels}))
        return samples
