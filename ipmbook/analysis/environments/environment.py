"""Random environments: what changes from year to year, and how it is drawn."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, suggestion, whole
from ipmbook._frozen import Frozen
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError, ModelError
from ipmbook.formula.grammar import variables_in
from ipmbook.model.effects import standard_name
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.tables import Table, as_table, column, in_order_of, with_index_as_column
from ipmbook.model.year_columns import refuse_fixed_columns, require_year_effects

Seed = int | np.random.Generator | np.random.SeedSequence | None
Sampler = Callable[[np.random.Generator, int], Table]
Draw = Callable[[np.random.Generator, int, IPM | None], pd.DataFrame]


class Environment(Frozen):
    """A random sequence of years.

    Wherever one is wanted, a DataFrame or a function will do. Add two to draw both independently.

    Parameters
    ----------
    source : DataFrame or callable
        A table with one row for each kind of year, drawn independently (kernel selection). Or a
        function ``(rng, n) -> DataFrame`` that draws `n` years in order (parameter selection).
        Columns are named after variables, after parameters (``"survival.Intercept"``) or after
        random effects (``"survival.year"``); others are ignored, unless they look like a
        misspelling of one of those.
    weights : list, optional
        How likely each row of a table is. By default all are equally likely.

    Examples
    --------
    >>> winters = ipm.Environment.markov([[0.9, 0.5], [0.1, 0.5]], {"winter": ["mild", "harsh"]})
    >>> winters.sample(10_000, seed=1)["winter"].value_counts(normalize=True).round(1).to_dict()
    {'mild': 0.8, 'harsh': 0.2}
    """

    _function: Draw | None = None
    _table: pd.DataFrame  # The rest are for a finite set of years.
    _shares: np.ndarray
    _transitions: np.ndarray | None = None

    def __init__(self, source: Table | Sampler, weights: Sequence[float] | None = None) -> None:
        if callable(source):
            if weights is not None:
                raise ModelError("weights go with a table of years, not with a function.")
            self._set(_function=functools.partial(_drawn_by, source))
            return
        table = with_index_as_column(as_table(source))
        if not len(table):
            raise DataError("The environment has no rows. Give one for each kind of year.")
        if isinstance(weights, Mapping | pd.Series):
            weights = in_order_of(pd.Series(weights), table.index, "weights")
        shares = np.ones(len(table)) if weights is None else np.asarray(weights, dtype=float)
        if shares.shape != (len(table),) or not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
            raise ModelError(f"weights must be {len(table)} numbers, none negative, not all zero.")
        self._set(_table=table.copy(), _shares=shares / shares.sum())

    @classmethod
    def _of(cls, function: Callable[..., pd.DataFrame], *settings: Any) -> "Environment":
        """`function` takes the settings first. It is no closure, since those cannot be pickled."""
        return object.__new__(cls)._set(_function=functools.partial(function, *settings))

    @classmethod
    def markov(cls, transitions: Any, states: Table | None = None) -> "Environment":
        """Years that follow a Markov chain, begun from its stationary distribution.

        Parameters
        ----------
        transitions : array
            Entry (i, j) is the chance that a year of kind j is followed by one of kind i. As in a
            kernel, columns are where one comes from, so each column sums to 1.
        states : DataFrame, optional
            One row for each kind of year. Leave it out to choose among a list of models.

        Examples
        --------
        A harsh winter follows one mild winter in ten, and half of the harsh ones.

        >>> chances = [[0.9, 0.5], [0.1, 0.5]]
        >>> ipm.Environment.markov(chances, {"winter": ["mild", "harsh"]})
        Environment of 2 kinds of year, drawn by a Markov chain
        """
        if isinstance(transitions, pd.DataFrame):
            labels = transitions.columns if states is None else as_table(states).index
            labels = labels if labels.isin(transitions.columns).all() else transitions.columns
            for axis in (0, 1):
                transitions = in_order_of(transitions, labels, "transitions", axis)
        matrix = np.array(transitions, dtype=float)
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not (matrix >= 0).all():
            raise ModelError("transitions must be a square matrix of probabilities.")
        if not np.allclose(matrix.sum(0), 1, rtol=0, atol=1e-8):
            hint = " Its rows do, so transpose it." if np.allclose(matrix.sum(1), 1) else ""
            raise ModelError(f"Each column of transitions must sum to 1.{hint}")
        size = len(matrix)
        table = pd.DataFrame(index=range(size)) if states is None else as_table(states)
        if len(table) != size:
            raise ModelError(f"transitions has {size} kinds of year, but states has {len(table)}.")
        system = np.vstack([matrix - np.eye(size), np.ones(size)])
        shares, _, rank, _ = np.linalg.lstsq(system, np.eye(size + 1)[-1], rcond=1e-12)
        if rank < size:
            raise ModelError(
                "This Markov chain falls into sets of years that never lead to one another, so "
                "the long run depends on the first year. Analyse each set alone."
            )
        return cls(table, np.maximum(shares, 0))._set(_transitions=matrix)

    @classmethod
    def normal(
        cls, variables: Mapping[str, tuple[float, float]], autocorrelation: float = 0.0
    ) -> "Environment":
        """Independent normal variables, each a stationary first-order autoregression.

        Parameters
        ----------
        variables : dict
            The mean and standard deviation of each: ``{"nao": (0, 1.1)}``.
        autocorrelation : float
            The correlation between one year and the next. It leaves the variance unchanged.

        Examples
        --------
        >>> weather = ipm.Environment.normal({"rain": (600, 100)}, autocorrelation=0.5)
        >>> rain = weather.sample(20_000, seed=1)["rain"]
        >>> print(f"{rain.mean().round(-1):.0f}, {rain.autocorr():.1f}")
        600, 0.5
        """
        for name, pair in variables.items():
            if np.shape(pair) != (2,) or not np.isfinite(pair).all() or pair[1] < 0:
                raise ModelError(f"Give {name!r} as (mean, sd), with an sd that is not negative.")
        means, sds = np.reshape(list(variables.values()), (-1, 2)).T
        return cls._of(_normal_years, list(variables), means, sds, _checked(autocorrelation))

    @classmethod
    def random_effects(cls, group: str = "year", autocorrelation: float = 0.0) -> "Environment":
        """New levels of a grouping, drawn from the model's random-effect distribution.

        The standard deviations and correlations are the model's own parameters, so sensitivities
        to them are found too. A new ``year`` also brings new effects of a grouping such as
        ``year:age``, one for each age. Wherever years are simulated, those of ``year`` are drawn
        without being asked for; this is for other groupings, or for autocorrelation.

        Examples
        --------
        >>> litter = ipm.Rate("litter", "1 + (1 | year)", "poisson", [0.1], random={"year": 0.3})
        >>> years = ipm.Environment.random_effects("year")
        >>> years.sample(1000, seed=1, model=ipm.IPM(None, P=0, F=litter)).std().round(1).to_dict()
        {'litter.year': 0.3}
        """
        return cls._of(_new_effects, group, _checked(autocorrelation))

    def __add__(self, other: "Environment | Table | Sampler") -> "Environment":
        return self._of(_side_by_side, [self, as_environment(other)])

    def _paths(self, rng: np.random.Generator, count: int, years: int) -> np.ndarray:
        if self._transitions is None:
            return self._path(rng, count * years).reshape(count, years)
        return np.array([self._path(rng, years) for _ in range(count)])

    def _path(self, rng: np.random.Generator, years: int) -> np.ndarray:
        """Which row of the table each year is."""
        if self._transitions is None:
            return rng.choice(len(self._shares), years, p=self._shares)
        cumulative = self._transitions.cumsum(0).T[:, :-1]
        path = np.empty(years, int)
        state = rng.choice(len(self._shares), p=self._shares)
        for year, chance in enumerate(rng.random(years)):
            path[year] = state
            state = cumulative[state].searchsorted(chance, side="right")
        return path

    def _draw(self, rng: np.random.Generator, years: int, model: IPM | None) -> pd.DataFrame:
        fits_in_memory(12.0 * years, f"{years:,} years", "Use fewer years.")
        if self._function is not None:
            return self._function(rng, years, model)
        return self._table.iloc[self._path(rng, years)].reset_index(drop=True)

    def sample(self, years: int, seed: Seed = None, model: IPM | None = None) -> pd.DataFrame:
        """A sequence of years, one row each. Random effects need their `model`.

        Examples
        --------
        >>> fires = ipm.Environment({"fire": [0, 1]}, weights=[0.8, 0.2])
        >>> fires.sample(10_000, seed=1).mean().round(1).to_dict()
        {'fire': 0.2}
        """
        table = self._draw(np.random.default_rng(seed), whole(years, "years", 1), model)
        return table if model is None else with_effects_shown(model, table)

    def __repr__(self) -> str:
        if self._function is not None:
            return "Environment drawn by a function"
        order = "independently" if self._transitions is None else "by a Markov chain"
        return f"Environment of {len(self._table)} kinds of year, drawn {order}"


def is_constant(given: Any) -> bool:
    """Whether it is a dict of single values, which hold in every year."""
    return isinstance(given, Mapping) and not any(map(np.ndim, given.values()))


class InOrder(Environment):
    """A table whose rows are the years as they come, or a dict of values that stay as they are."""

    def __init__(self, given: Table) -> None:
        table = with_index_as_column(as_table(given))
        self._set(_function=functools.partial(_rows_in_order, table, is_constant(given)))


def _rows_in_order(
    table: pd.DataFrame, is_repeated: bool, rng: np.random.Generator, years: int, model: IPM | None
) -> pd.DataFrame:
    if len(table) < years and not is_repeated:
        raise DataError(
            f"The environment has {len(table)} rows for {years} years. Its rows are taken "
            "in order; to draw them at random, give Environment(table)."
        )
    return table.iloc[np.zeros(years, int) if is_repeated else slice(years)]


def _checked(autocorrelation: float) -> float:
    if not -1 < finite(autocorrelation, "autocorrelation") < 1:
        raise ModelError(f"autocorrelation must be between -1 and 1, not {autocorrelation}.")
    return autocorrelation


def _noise(
    autocorrelation: float, rng: np.random.Generator, years: int, columns: int
) -> np.ndarray:
    noise = rng.standard_normal((years, columns))
    if not autocorrelation:
        return noise
    from scipy.signal import lfilter  # Slow to import, and seldom needed.

    noise[1:] *= np.sqrt(1 - autocorrelation**2)
    return np.asarray(lfilter([1], [1, -autocorrelation], noise, axis=0))


def _normal_years(
    names: list[str],
    means: np.ndarray,
    sds: np.ndarray,
    autocorrelation: float,
    rng: np.random.Generator,
    years: int,
    model: IPM | None,
) -> pd.DataFrame:
    return pd.DataFrame(means + sds * _noise(autocorrelation, rng, years, len(names)), None, names)


def _new_effects(
    group: str, autocorrelation: float, rng: np.random.Generator, years: int, model: IPM | None
) -> pd.DataFrame:
    names = list(map(standard_name, _drawable_effects(model, group)))
    return pd.DataFrame(_noise(autocorrelation, rng, years, len(names)), None, names)


def _side_by_side(
    parts: list[Environment], rng: np.random.Generator, years: int, model: IPM | None
) -> pd.DataFrame:
    table = pd.concat([x._draw(rng, years, model).reset_index(drop=True) for x in parts], axis=1)
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()]
        raise ModelError(f"Both environments give {listing(twice)}. Drop it from one.")
    return table


def _drawn_by(
    function: Sampler, rng: np.random.Generator, years: int, model: IPM | None
) -> pd.DataFrame:
    table = as_table(function(rng, years))
    if len(table) != years:
        raise DataError(
            f"The environment's function was asked for {years} years and returned {len(table)} "
            "rows. It must be a function (rng, n) -> DataFrame of n rows."
        )
    return table.reset_index(drop=True)


def _drawable_effects(model: IPM | None, group: str) -> tuple[str, ...]:
    if model is None:
        raise ModelError("Random effects are drawn for a model. Give model=.")
    cycle = core_of(model).cycle
    meaning = cycle.effects.meanings.get(group)
    if group in core_of(model).fixed or meaning in ("lifelong", "average"):
        raise ModelError(f"{group!r} is already a latent state, averaged over, or fixed by at().")
    if not (labels := cycle.effects.renewed_with(group)):
        raise ModelError(
            f"No rate has a random effect of {group!r} to draw; the groupings are "
            f"{listing(cycle.groups)}. Add (1 | {group}) to a formula, or give a table of years."
        )
    for part in cycle.parts.values():
        if any(x.grouping and group in x.grouping.variables for x in part.predictor.curves):
            raise ModelError(
                f"{part.name!r} has a curve for each {group}, and new curves cannot be drawn. "
                f"Select among the fitted ones with a table: {{{group!r}: [...]}}."
            )
    return labels


def as_environment(given: Any, in_order: bool = False) -> Environment:
    """The rows of a table are drawn at random, unless they are to come `in_order`."""
    if isinstance(given, Environment):
        return given
    return InOrder(given) if in_order and not callable(given) else Environment(given)


def with_effects_shown(model: IPM, table: pd.DataFrame) -> pd.DataFrame:
    """`table` with the random effects in place of the standard normal values behind them."""
    cycle = core_of(model).cycle
    labels = [e for own in cycle.effects.sets.values() for e in own if standard_name(e) in table]
    given = {name: table[name].to_numpy() for name in cycle.settable if name in table}
    values = cycle.with_effects(core_of(model).parameters | given)
    effects = {label: values[label] for label in labels}
    return table.drop(columns=list(map(standard_name, labels))).assign(**effects)


def variables_for(model: IPM, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The columns of `table` that the model uses, checked."""
    core = core_of(model)
    cycle = core.cycle
    known = [*cycle.required, *cycle.optional, *cycle.settable]
    rates = [part.prefix for part in cycle.parts.values()]
    endings = {key.partition(".")[2] for key in core.parameters} - {""}
    unmatched = {name.lower(): name for name in known if name not in table}
    for name in map(str, table.columns):
        if name not in known and any(name.startswith(f"{rate}.") for rate in rates):
            raise ModelError(f"The model has no parameter {name!r}.{suggestion(name, known)}")
        if name in known or name in core.fixed:
            continue
        if name.partition(".")[2] in endings or name.lower() in unmatched:
            meant = unmatched.get(name.lower())
            hint = f" Did you mean {meant!r}?" if meant else suggestion(name, known)
            raise ModelError(
                f"The environment's {name!r} would have no effect.{hint} Rename or drop it."
            )
    for rate in variables_in(cycle.density) if cycle.density else ():
        for name in set(cycle.parts[rate].parameters if rate in cycle.parts else ()) & set(table):
            raise ModelError(f"{name!r} is in density=, so it cannot change from year to year.")
    used = [name for name in dict.fromkeys(known) if name in table and name not in core.fixed]
    drawn = {standard_name(label) for label in cycle.effects.labels("year")}
    if (columns := [name for name in table if name not in drawn]) and not set(columns) & set(used):
        if fixed := [name for name in columns if name in core.fixed]:
            raise ModelError(
                f"The environment's {listing(fixed)} is fixed by at(), so it does not vary. Use "
                "the model from before at()."
            )
        cycle.require(core.fixed | dict.fromkeys(columns) | {"N": None})
        raise ModelError(
            f"Nothing in the model varies with the environment's columns {listing(columns)}. "
            f"Name them after its variables or parameters: {listing(known)}."
        )
    refuse_fixed_columns(model, table)
    require_year_effects(model, table)
    variables = {name: column(table, name, "The environment") for name in used}
    for name, values in variables.items():
        if (missing := pd.isna(values)).any():
            raise DataError(
                f"The environment's {name!r} is missing in row {listing(table.index[missing], 3)}. "
                "Fill or drop those years."
            )
    return variables


def one_year(variables: Mapping[str, np.ndarray], year: int) -> dict[str, np.ndarray]:
    return {name: values[year : year + 1] for name, values in variables.items()}


def course(model: IPM, given: Any, years: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The variables of each year of a projection. A table is read in order, not drawn from."""
    if given is None:
        return {}
    table = as_environment(given, in_order=True)._draw(rng, max(years, 1), model)
    if "N" in table and with_density(model, {}, 1):
        raise ModelError(
            "The environment's 'N' would have no effect: N is the projected population's own size. "
            "Drop the column, or rename the variable if it is something else."
        )
    return variables_for(
        model, table if "N" in core_of(model).fixed else table.drop(columns="N", errors="ignore")
    )


def with_density(model: IPM, year: dict[str, np.ndarray], size: Any) -> dict[str, np.ndarray]:
    """A year's variables, and the population's size as ``N`` if the model uses it."""
    uses_density = "N" in core_of(model).cycle.required and "N" not in core_of(model).fixed
    return year | {"N": np.array(size, float, ndmin=1)} if uses_density else year
