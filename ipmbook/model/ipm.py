r"""Integral projection models.

.. math:: n_{t+1}(z') = \int [P(z', z) + F(z', z)] \, n_t(z) \, dz

P moves the living and F adds newborns. On the mesh, :math:`n` holds the number of individuals in
each bin, not a density.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, one_of, suggestion
from ipmbook._frozen import Frozen
from ipmbook.errors import ModelError
from ipmbook.formula.evaluation import Variables
from ipmbook.linalg.arrays import read_only
from ipmbook.model import display
from ipmbook.model.assembly import assemble
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.effects import check_correlations
from ipmbook.model.expression import Expression
from ipmbook.model.kernels import MeshKernels
from ipmbook.model.latent import Latent
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.parameters import collect_parameters, copulas
from ipmbook.model.rates import Part, check_settings
from ipmbook.model.trait import Trait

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
        variable ``stage``.
    stages : list or dict, optional
        The order of the stages, by default that of first mention. A dict says which have the
        trait: ``{"seed": None, "plant": z}``.
    ages : int, optional
        Ages run from 0 to ``ages - 1``, the last pooled, and formulas may use ``age``. P adds a
        year and F starts at 0.
    latent : Latent, optional
        Carries individual random effects as a lifelong state.
    correlations : dict, optional
        Between the random effects of different rates: ``{("growth.year", "breeding.year"): 0.5}``.
        Or a Gaussian copula between a transition and a Bernoulli rate,
        ``{("growth", "breeding"): -0.3}``, which changes `simulate` but not the kernel.
    eviction : {"rescale", "boundary", "ignore"}
        Individuals sent past the trait's limits are spread back over the mesh, put in the bin
        at that end, or lost.
    integration : {"midpoint", "cdf"}
        A bin's probability is the density at its centre times its width, or a difference of the
        distribution function.

    Notes
    -----
    Any other variable in a formula belongs to the environment: fix it with `at`, or let it vary
    in `project`, `simulate` and `stochastic_growth`. In the first two and in `equilibrium`, ``N``
    is the population's size. A random effect is zero unless the environment or `latent` gives it a
    value.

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

    _cycle: LifeCycle
    _parameters: dict[str, float]
    _fixed: dict[str, Any]
    _uncertain: Mapping[str, bool] = MappingProxyType({})  # as stated to `replace`

    def __init__(
        self,
        trait: Trait | Sequence[Trait] | None,
        P: Kernel,
        F: Kernel,
        *,
        stages: Sequence[str] | Mapping[str, Trait | Sequence[Trait] | None] | None = None,
        ages: int | None = None,
        latent: Latent | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        eviction: str = "rescale",
        integration: str = "midpoint",
    ) -> None:
        cycle = assemble(trait, {"P": P, "F": F}, stages, ages, latent, integration, eviction)
        self._become(cycle, collect_parameters(cycle, correlations or {}), {})

    def _become(
        self, cycle: LifeCycle, parameters: dict[str, float], fixed: dict[str, Any]
    ) -> "IPM":
        for labels in [*cycle.groups.values(), *copulas(cycle, parameters)]:
            check_correlations(labels, parameters)
        return self._set(_cycle=cycle, _parameters=parameters, _fixed=fixed)

    def _changed(
        self, cycle: LifeCycle, parameters: dict[str, float], fixed: dict[str, Any]
    ) -> "IPM":
        model = object.__new__(IPM)._become(cycle, parameters, fixed)
        return model._set(_uncertain=dict(self._uncertain))

    @property
    def trait(self) -> Trait | None:
        """The continuous state, or the first of two."""
        return next(iter(self.traits), None)

    @property
    def traits(self) -> tuple[Trait, ...]:
        """The continuous states."""
        return tuple(self._cycle.space.traits)

    @property
    def states(self) -> pd.Index:
        """The labels of the states, by stage, age, quality class and trait value."""
        return self._cycle.space.index.copy()

    @property
    def parameters(self) -> pd.Series:
        """Every parameter, named like ``"survival.z"`` or ``"growth.sd"``."""
        return pd.Series(self._parameters, dtype=float, name="value").rename_axis("parameter")

    @property
    def rates(self) -> dict[str, Part]:
        """The rates and transitions by name, with this model's parameter values."""
        parts = self._cycle.parts.items()
        return {name: part._with(part._parameters | self._parameters) for name, part in parts}

    def replace(
        self, parameters: Mapping[str, float] | pd.Series, *, uncertain: bool | None = None
    ) -> "IPM":
        """A new model with other values for some parameters.

        Parameters
        ----------
        parameters : dict or Series
        uncertain : bool, optional
            What a fitted parameter then does in `interval`, `Posterior.map` and
            `Posterior.forecast`. With False it has the new value at every draw. With True every
            draw moves as far as the estimate did (an sd by the same factor), so it keeps its
            error and its covariance with the others. By default it is fixed, and an interval
            that this would distort gives a warning.
        """
        if not isinstance(parameters, Mapping | pd.Series):
            raise ModelError(f"Give the new values as a dict by name, not {parameters!r}.")
        one_of(uncertain, [None, False, True], "uncertain")
        values = dict(self._parameters)
        for key, value in parameters.items():
            if key not in values:
                raise ModelError(
                    f"The model has no parameter {key!r}.{suggestion(key, values)} "
                    f"Its parameters are {listing(values)}."
                )
            values[key] = finite(value, f"The parameter {key!r}")
        for part in self._cycle.parts.values():
            part._check_parameters(part._parameters | values)
        model = self._changed(self._cycle, values, self._fixed)
        if uncertain is not None:
            model._set(
                _uncertain={**self._uncertain, **dict.fromkeys(parameters.keys(), uncertain)}
            )
        return model

    def remesh(self, trait: Trait) -> "IPM":
        """The same model with other limits or bins for the trait of this name."""
        names = [each.name for each in self.traits]
        if not isinstance(trait, Trait) or trait.name not in names:
            raise ModelError(
                f"Give a Trait named as the model's ({listing(names)}); got {trait!r}."
            )
        traits = tuple(trait if each.name == trait.name else each for each in self.traits)
        return self._changed(self._cycle.with_traits(traits), self._parameters, self._fixed)

    def then(self, later: "Model") -> MatrixModel:
        """This part of the year, followed by another. See `MatrixModel.then`."""
        return self.matrix().then(later)

    def _with_parts(self, parts: Mapping[str, Part]) -> "IPM":
        """The model with `parts` in place of the rates of the same names, wherever they stand."""
        own = self._cycle.parts
        new = {
            name: parts[part._prefix]
            ._copy(parts[part._prefix]._parameters, part._held)
            ._used_as(part)
            for name, part in own.items()
            if part._prefix in parts
        }
        values = dict(self._parameters)
        for name, part in new.items():
            is_alike = part._predictor.coefficients == own[name]._predictor.coefficients
            if type(part) not in type(own[name]).__mro__ or not is_alike:
                raise ModelError(
                    f"The model's {name!r} has other terms than the fitted one. Build the model "
                    "from posterior.rates."
                )
            values |= {key: value for key, value in part._parameters.items() if key in values}
        return self._changed(self._cycle.with_parts(own | new), values, self._fixed)

    def at(
        self, environment: Mapping[str, Any] | pd.Series | None = None, /, **named: Any
    ) -> "IPM":
        """The model in one environment: ``model.at(year=1995)`` or ``model.at({"nao": 1.2})``.

        A random effect can be set by its label too: ``model.at({"growth.year": 0.05})``.
        """
        cycle = self._cycle
        given = {**({} if environment is None else dict(environment)), **named}
        known = [*cycle.required, *cycle.optional]
        known += [label for labels in cycle.groups.values() for label in labels]
        check_settings(given, known, "The model")
        return self._changed(cycle, self._parameters, self._fixed | given)

    def _environment(self, varying: Variables) -> dict[str, np.ndarray]:
        """The fixed variables, and `varying` ones that give an array of years each."""
        return {name: np.array([value]) for name, value in self._fixed.items()} | dict(varying)

    def _rates_in(self, varying: Variables) -> MeshRates:
        return MeshRates(self._cycle, self._parameters, self._environment(varying))

    def _kernels_in(self, varying: Variables) -> MeshKernels:
        return MeshKernels(self._rates_in(varying))

    @cached_property
    def _kernels(self) -> MeshKernels:
        return self._kernels_in({})

    def matrix(self) -> MatrixModel:
        """The model as dense matrices, with one row and column for each state."""
        kernels = self._kernels
        P, F = read_only(kernels.P.matrix), read_only(kernels.F.matrix)
        kernels.warn()
        return object.__new__(MatrixModel)._set(P=P, F=F, states=self.states)

    def evicted(self) -> pd.DataFrame:
        """The shares that each transition sends below and above the trait's limits.

        They are shares of the individuals that make the transition, at the stable structure.
        """
        counts = self._kernels.rates.evicted(self._kernels.perron.right)
        shares = {name: count[1:] / (count[0] or 1) for name, count in counts.items()}
        return pd.DataFrame.from_dict(shares, "index", columns=["below", "above"])

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_kernels"}

    def __repr__(self) -> str:
        return "\n  ".join(["IPM", *display.model_lines(self, display.TEXT)])

    def _repr_latex_(self) -> str:
        return display.aligned(display.model_lines(self, display.LATEX))


Model = IPM | MatrixModel
