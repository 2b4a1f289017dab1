r"""Integral projection models.

.. math:: n_{t+1}(z') = \int [P(z', z) + F(z', z)] \, n_t(z) \, dz

P moves the living and F adds newborns. On the mesh, :math:`n` holds the number of individuals in
each bin, not a density.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ipmbook._checks import finite, listing, one_of, suggestion
from ipmbook._frozen import Frozen
from ipmbook.errors import ModelError
from ipmbook.linalg.arrays import read_only
from ipmbook.model import display
from ipmbook.model.assembly import assemble, doubts_of
from ipmbook.model.core import Core
from ipmbook.model.expression import Expression
from ipmbook.model.kernels import ONLY_WHOLE
from ipmbook.model.latent import Latent
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.parameters import collect_parameters
from ipmbook.model.rates import Part, check_settings, rate_from
from ipmbook.model.refinement import on_one_mesh, refined
from ipmbook.model.risks import is_outermost
from ipmbook.model.trait import Trait
from ipmbook.model.verdicts import check, growth_of
from ipmbook.model.year_correlations import with_year_correlations

Kernel = Expression | float | Mapping[tuple[str, str], Expression | float]


class IPM(Frozen):
    """A life cycle, written as a paper writes it.

    Parameters
    ----------
    trait : Trait, list of two, or None
        The continuous state. A term without a `Transition` leaves it unchanged. With two traits a
        term may hold a transition for each, and they are independent given the present state.
    P, F : expression, or dict of expressions keyed (from, to)
        Survival and growth; and reproduction. Dicts give the model stages, and formulas the
        variable ``stage``. With ``F=None``, P is the whole kernel, and has no life histories.
    stages : list or dict, optional
        The order of the stages, by default that of first mention. A dict says which have the
        trait: ``{"seed": None, "plant": z}``.
    ages : int, optional
        Ages run from 0 to ``ages - 1``, the last pooled, and formulas may use ``age``. P adds a
        year and F starts at 0.
    latent : Latent, optional
        Carries individual random effects as a lifelong state, in as many classes as it says.
    groupings : dict, optional
        What becomes of the random effects of each grouping other than ``year``, as in
        ``{"id": "lifelong", "plot": "average"}``. An analysis whose answer depends on a grouping
        that is not declared raises an error, unless `at` or the environment chooses a level.

        ==============  ========================================================================
        ``"lifelong"``  Each individual draws its effects at birth, and keeps them; see `Latent`.
        ``"average"``   Each rate is its mean over the levels. A transition gains their variance.
        ``"zero"``      They are those of a typical level.
        ``"year"``      The grouping is the year under another name.
        ==============  ========================================================================
    correlations : dict, optional
        Between the random effects of different rates: ``{("growth.year", "breeding.year"): 0.5}``.
        By default, two rates whose fitted year effects are correlated (p < 0.01) are given that
        correlation, and others are independent.
        Or a Gaussian copula between a transition and a Bernoulli rate,
        ``{("growth", "breeding"): -0.3}``, which changes `simulate` but not the kernel.
    eviction : {"rescale", "boundary", "ignore", "truncate", "nearer_end"}, optional
        Individuals sent past the trait's limits are spread back over the mesh, put in the bin
        at that end, or lost. The last two repeat ipmr's ``truncated_distributions``, which leaves
        the error of integration in, and its ``discrete_extrema``, which picks the end that is
        nearer to the present value, and so may turn the smallest plants into the largest.
        By default they are spread back, but an analysis whose answer would change with wider
        limits raises an error. To give a rule is to say that the limits are true bounds.
    integration : {"midpoint", "cdf"}
        A bin's probability is the density at its centre times its width, or a difference of the
        distribution function.
    density : str, expression or dict, optional
        What an individual adds to ``N``, which is otherwise 1: ``"exp(z)"`` for biomass, or
        ``"age > 0"``. It may use those of the model's rates that depend on the state alone, as in
        ``flowering * seeds``, and then follows their parameters. In a dict by stage, such as
        ``{"adult": 1}``, those left out add nothing.

    Notes
    -----
    Any other variable in a formula belongs to the environment: fix it with `at`, or let it vary
    in `project`, `simulate` and `stochastic_growth`. In those and in `equilibrium`, ``N`` is the
    population's size. The effects of ``year`` are drawn afresh wherever years vary, and are zero in
    a constant environment.

    Examples
    --------
    >>> z = ipm.Trait("z", 1.6, 3.7, bins=100)
    >>> survival = ipm.Rate("survival", "z", family="bernoulli", coef=[-9.65, 3.77])
    >>> growth = ipm.Transition("growth", "z", coef=[1.41, 0.557], sd=0.0799)
    >>> lamb_size = ipm.Transition("lamb_size", "z", coef=[0.362, 0.709], sd=0.159)
    >>> model = ipm.IPM(z, P=survival * growth, F=0.3 * survival * lamb_size)
    >>> round(ipm.growth_rate(model), 3)
    1.017
    """

    _core: Core

    def __init__(
        self,
        trait: Trait | Sequence[Trait] | None,
        P: Kernel,
        F: Kernel | None,
        *,
        stages: Sequence[str] | Mapping[str, Trait | Sequence[Trait] | None] | None = None,
        ages: int | None = None,
        latent: Latent | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        eviction: str | None = None,
        integration: str = "midpoint",
        density: str | Expression | Mapping[str, str | Expression | float] | None = None,
        groupings: Mapping[str, str] | None = None,
    ) -> None:
        kernels = {"K": P} if F is None else {"P": P, "F": F}
        options = stages, ages, latent, integration, eviction, density, groupings
        cycle = assemble(trait, kernels, *options)
        for doubt in doubts_of(cycle):
            raise ModelError(doubt)
        core = Core(cycle, collect_parameters(cycle, correlations or {}))
        if density is not None and not core.crowding.any():
            raise ModelError("density is zero in every state, so N would always be 0.")
        self._set(_core=refined(with_year_correlations(core)))

    @property
    def trait(self) -> Trait | None:
        """The continuous state, or the first of two, with the bins that the model uses."""
        return next(iter(self.traits), None)

    @property
    def traits(self) -> tuple[Trait, ...]:
        """The continuous states."""
        return tuple(self._core.cycle.space.traits)

    @property
    def states(self) -> pd.Index:
        """The labels of the states, by stage, age, quality class and trait value."""
        return self._core.cycle.space.index.copy()

    @property
    def parameters(self) -> pd.Series:
        """Every parameter, named like ``"survival.z"`` or ``"growth.sd"``."""
        return pd.Series(self._core.parameters, dtype=float, name="value").rename_axis("parameter")

    @property
    def rates(self) -> dict[str, Part]:
        """The rates and transitions by name, with this model's parameter values."""
        parts, values = self._core.cycle.parts, self._core.parameters
        return {name: rate_from(part.with_values(values)) for name, part in parts.items()}

    def replace(
        self, parameters: Mapping[str, float] | pd.Series, *, uncertain: bool = True
    ) -> "IPM":
        """A new model with other values for some parameters.

        Parameters
        ----------
        parameters : dict or Series
        uncertain : bool
            What a fitted parameter then does in `interval`, `Posterior.map` and
            `Posterior.forecast`. By default every draw moves as far as the estimate did (an sd by
            the same factor), so it keeps its error and its covariance with the others. With False
            it has the new value at every draw.

        Examples
        --------
        >>> survival = ipm.Rate("survival", "1", family="bernoulli", coef=[0.0])
        >>> model = ipm.IPM(None, P=survival, F=0.4)
        >>> protected = model.replace({"survival.Intercept": 1.0})
        >>> round(ipm.growth_rate(model), 2), round(ipm.growth_rate(protected), 2)
        (0.9, 1.13)
        """
        if not isinstance(parameters, Mapping | pd.Series):
            raise ModelError(f"Give the new values as a dict by name, not {parameters!r}.")
        one_of(uncertain, [True, False], "uncertain")
        values = dict(self._core.parameters)
        for key, value in parameters.items():
            if key not in values:
                raise ModelError(
                    f"The model has no parameter {key!r}.{suggestion(key, values)} "
                    f"Its parameters are {listing(values)}."
                )
            values[key] = finite(value, f"The parameter {key!r}")
        for part in self._core.cycle.parts.values():
            if not part.parameters.keys().isdisjoint(parameters.keys()):
                part.check_parameters(part.parameters | values)
        names, certain = set(parameters.keys()), self._core.certain
        certain = certain - names if uncertain else certain | names
        inferred = tuple(key for key in self._core.inferred if key not in names)
        core = self._core.varied(parameters=values, certain=certain, inferred=inferred)
        sds = (key for key in names if key.endswith(".sd"))
        is_narrower = any(values[key] < self._core.parameters[key] for key in sds)
        # Within an analysis, and among the draws of one model, the mesh must stay as it is.
        return model_from(refined(core) if is_narrower and is_outermost() else core)

    def remesh(self, trait: Trait) -> "IPM":
        """The same model with other limits or bins for the trait of this name.

        Examples
        --------
        >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)
        >>> finer = model.remesh(ipm.Trait("z", -1, 5, bins=300))
        >>> len(model.states), len(finer.states)
        (100, 300)
        """
        names = [each.name for each in self.traits]
        if not isinstance(trait, Trait) or trait.name not in names:
            raise ModelError(
                f"Give a Trait named as the model's ({listing(names)}); got {trait!r}."
            )
        traits = tuple(trait if each.name == trait.name else each for each in self.traits)
        return model_from(refined(replace(self._core, cycle=self._core.cycle.with_traits(traits))))

    def then(self, later: "Model") -> MatrixModel:
        """This part of the year, followed by another. See `MatrixModel.then`.

        Examples
        --------
        >>> z = ipm.Trait("z", 0, 4)
        >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        >>> summer, winter = ipm.IPM(z, P=0.9 * growth, F=0.6 * growth), ipm.IPM(z, P=0.7, F=0)
        >>> round(ipm.growth_rate(summer.then(winter)), 3)
        1.05
        """
        first, second = aligned([self, later])
        return first.matrix().then(second)

    def at(
        self, environment: Mapping[str, Any] | pd.Series | None = None, /, **named: Any
    ) -> "IPM":
        """The model in one environment: ``model.at(year=1995)`` or ``model.at({"nao": 1.2})``.

        A random effect can be set by its label too: ``model.at({"growth.year": 0.05})``.

        Examples
        --------
        >>> litter = ipm.Rate("litter", "rain", family="poisson", coef=[-1.0, 0.5])
        >>> model = ipm.IPM(None, P=0.6, F=litter)
        >>> [round(ipm.growth_rate(model.at(rain=rain)), 2) for rain in (-1, 0, 1)]
        [0.82, 0.97, 1.21]
        """
        cycle = self._core.cycle
        given = {**({} if environment is None else dict(environment)), **named}
        known = list(dict.fromkeys([*cycle.required, *cycle.optional, *cycle.response_variables]))
        known += [label for labels in cycle.groups.values() for label in labels]
        for name in (x for x in given if x not in known):
            for key in (x for x in self._core.parameters if name in (x, x.partition(".")[2])):
                raise ModelError(
                    f"The model takes no variable {name!r} that can be fixed. It takes "
                    f"{listing(known)}.{suggestion(name, known)} For the parameter, use "
                    f"model.replace({{{key!r}: ...}})."
                )
        check_settings(given, known, "The model")
        return model_from(self._core.at(given))

    def matrix(self) -> MatrixModel:
        """The model as dense matrices, with one row and column for each state.

        Its mesh and limits are checked by their effect on the growth rate.

        Examples
        --------
        >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)
        >>> matrices = model.matrix()
        >>> matrices.K.shape, matrices.P.sum(axis=0)[:3].round(3)
        ((100, 100), array([0.7, 0.7, 0.7]))
        """
        kernels = self._core.kernels
        if self._core.cycle.is_divided:
            own: dict[str, Any] = {
                "P": read_only(kernels.P.matrix),
                "F": read_only(kernels.F.matrix),
                "_made_from": self._core,
            }
        else:
            own = {"K": read_only(kernels.K.matrix), "_undivided": ONLY_WHOLE}
        check(self._core, growth_of, "growth_rate")
        return object.__new__(MatrixModel)._set(**own, states=self.states)

    def evicted(self) -> pd.DataFrame:
        """The shares that each transition sends below and above the trait's limits.

        They are shares of the individuals that make the transition, at the stable structure.

        Examples
        --------
        >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        >>> model = ipm.IPM(ipm.Trait("z", 0, 3), P=0.7 * growth, F=0.4 * growth)
        >>> model.evicted().round(3)
                below  above
        growth    0.0  0.002
        """
        counts = self._core.kernels.rates.evicted(self._core.kernels.perron.right)
        shares = {name: count[1:] / (count[0] or 1) for name, count in counts.items()}
        return pd.DataFrame.from_dict(shares, "index", columns=["below", "above"])

    def __repr__(self) -> str:
        return "\n  ".join(["IPM", *display.model_lines(self._core, display.TEXT)])

    def _repr_latex_(self) -> str:
        return display.aligned(display.model_lines(self._core, display.LATEX))


def model_from(core: Core) -> IPM:
    return object.__new__(IPM)._set(_core=core)


def aligned(models: Sequence[Any]) -> list[Any]:
    """The models, with those IPMs that chose their own bins all on the finest of their meshes."""
    ipms = [model for model in models if isinstance(model, IPM)]
    cores = dict(zip(ipms, on_one_mesh([model._core for model in ipms]), strict=True))
    changed = {model: model_from(core) for model, core in cores.items() if core is not model._core}
    return [changed.get(model, model) if isinstance(model, IPM) else model for model in models]


Model = IPM | MatrixModel
