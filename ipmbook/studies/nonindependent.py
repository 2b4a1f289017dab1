"""Vital rates that are not independent: the eight models of Fung et al. (2022).

All share the kernel ``survival * (growth + breeding * lamb_size)`` on log mass. They differ in what
joins growth to breeding, and a `Model` is a choice among those parts.

=====  ============================================================================
I1     nothing
I2     independent year effects
I3     independent lifelong individual effects
D1a    a lamb that breeds grows less
D1b    a Gaussian copula between the outcomes of one animal in one year
D2a    the winter NAO drives both
D2b    correlated year effects
D3     correlated lifelong individual effects
=====  ============================================================================
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import ipmbook as ipm
from ipmbook._checks import listing, one_of, suggestion
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import DataError, ModelError
from ipmbook.studies.scale import run

__all__ = ["MEANS", "MODELS", "NAMES", "Model", "case_study", "records", "simulation_study"]

#: The means of the paper's Table 1, and its Table 2. The rest are the values that it varies.
#: They are the lambs' ``cost``, the NAO's slope on breeding, ``alpha``, ``rho`` and ``psi``.
MEANS = {
    "survival.Intercept": -4.25,
    "survival.z": 1.92,
    "breeding.Intercept": -1.47,
    "breeding.z": 0.50,
    "growth.Intercept": 1.20,
    "growth.z": 0.63,
    "lamb_size.Intercept": 0.46,
    "lamb_size.z": 0.57,
    "growth.sd": 0.09,
    "lamb_size.sd": 0.2,
    "growth.nao": 0.01,
    "growth.year.sd": 0.03,
    "breeding.year.sd": 0.45,
    "growth.id.sd": 0.03,
    "breeding.id.sd": 0.45,
    "cost": 0.0,
    "breeding.nao": 0.0,
    "alpha": 0.0,
    "rho": 0.0,
    "psi": 0.0,
}
#: The names that the package gives to the paper's parameters of dependence.
NAMES = {
    "cost": "growth.lamb:reproduced",
    "alpha": "cor(breeding, growth)",
    "rho": "cor(breeding.year, growth.year)",
    "psi": "cor(breeding.id, growth.id)",
}
ELASTICITIES = ["growth.Intercept", "growth.z", "breeding.Intercept", "breeding.z"]
TRAIT = ipm.Trait("z", 1, 4, bins=50)
NAO = ipm.Environment.normal({"nao": (-0.019, 1.09)})


@dataclass(frozen=True)
class Model:
    """A choice of what joins growth to breeding. Add two models for a hybrid.

    Parameters
    ----------
    cost : bool
        A lamb's growth depends on whether she breeds.
    copula : bool
        One animal's growth and breeding in one year are joined by a Gaussian copula.
    driver : bool
        Both depend on the variable ``nao``.
    year, individual : {None, "independent", "correlated"}
        Both have random effects of that grouping.

    Examples
    --------
    >>> from ipmbook.studies.nonindependent import MODELS
    >>> (MODELS["D2a"] + MODELS["D3"]).terms["breeding"]
    'z + nao + (1 | id)'
    """

    cost: bool = False
    copula: bool = False
    driver: bool = False
    year: str | None = None
    individual: str | None = None

    def __post_init__(self) -> None:
        for name in ["year", "individual"]:
            one_of(getattr(self, name), [None, "independent", "correlated"], name)
        if self.cost and self.copula:
            raise ModelError("A cost and a copula describe the same dependence. Choose one.")

    def __add__(self, other: "Model") -> "Model":
        ours, theirs = dataclasses.asdict(self), dataclasses.asdict(other)
        return Model(**{k: x if x == "correlated" else theirs[k] or x for k, x in ours.items()})

    @property
    def _groups(self) -> dict[str, str]:
        return {g: kind for g, kind in [("year", self.year), ("id", self.individual)] if kind}

    @property
    def _correlated(self) -> list[tuple[str, str]]:
        groups = [group for group, kind in self._groups.items() if kind == "correlated"]
        return [(f"growth.{group}", f"breeding.{group}") for group in groups]

    @property
    def terms(self) -> dict[str, str]:
        """The right-hand side of each rate's formula."""
        shared = " + nao" * self.driver + "".join(f" + (1 | {group})" for group in self._groups)
        growth = "z" + " + lamb:reproduced" * self.cost + shared
        return {"survival": "z", "breeding": "z" + shared, "growth": growth, "lamb_size": "z"}

    def build(
        self,
        rates: Mapping[str, Any] | None = None,
        values: Mapping[str, float] | None = None,
        trait: ipm.Trait = TRAIT,
        nodes: int = 9,
        **options: Any,
    ) -> ipm.IPM:
        """The IPM, from a posterior's `rates`, or else from `MEANS` with other `values`.

        `nodes` are the Gauss-Hermite nodes for each individual effect. `options` go to `IPM`.

        Examples
        --------
        >>> from ipmbook.studies.nonindependent import MODELS
        >>> model = MODELS["D1a"].build(values={"cost": -0.2})
        >>> round(ipm.growth_rate(model), 3)
        1.014
        """
        if rates is None:
            rates, options["correlations"] = self._written(values or {})
        elif values:
            raise ModelError("Give fitted rates or values, not both. Use model.replace afterwards.")
        elif self.year and not self._correlated:  # It is independent, whatever its years show.
            options.setdefault("correlations", {("growth.year", "breeding.year"): 0.0})
        if self.individual:
            options.setdefault("latent", ipm.Latent("id", nodes))
        s, b, g, h = (rates[name] for name in ["survival", "breeding", "growth", "lamb_size"])
        if not self.cost:
            return ipm.IPM(trait, s * g, s * b * h, **options)
        bred, rested = g.at(lamb=1, reproduced=1), g.at(lamb=0, reproduced=0)
        P = {("lamb", "ewe"): s * (b * bred + (1 - b) * rested), ("ewe", "ewe"): s * rested}
        return ipm.IPM(
            trait, P, {("lamb", "lamb"): s * b * h, ("ewe", "lamb"): s * b * h}, **options
        )

    def _written(self, given: Mapping[str, float]) -> tuple[dict[str, Any], dict[Any, float]]:
        for name in set(given) - set(MEANS):
            raise ModelError(f"Unknown value {name!r}.{suggestion(name, MEANS)} See MEANS.")
        values = MEANS | dict(given)
        rates: dict[str, Any] = {}
        for name, terms in self.terms.items():
            coef = [values[f"{name}.Intercept"], values[f"{name}.z"]]
            coef += [values["cost"]] if "lamb:" in terms else []
            coef += [values[f"{name}.nao"]] if "nao" in terms else []
            random = {g: values[f"{name}.{g}.sd"] for g in self._groups if "|" in terms}
            if name in ("growth", "lamb_size"):
                rates[name] = ipm.Transition(name, terms, coef, values[f"{name}.sd"], random=random)
            else:
                rates[name] = ipm.Rate(name, terms, "bernoulli", coef, random=random)
        symbols = {"growth.year": "rho", "growth.id": "psi"}
        correlations = {pair: values[symbols[pair[0]]] for pair in self._correlated}
        return rates, correlations | (
            {("growth", "breeding"): values["alpha"]} if self.copula else {}
        )

    def environment(self, nao: Any = NAO) -> ipm.Environment | None:
        """What varies between years. `nao` is an `Environment`, or winters to resample.

        Examples
        --------
        >>> from ipmbook.studies.nonindependent import MODELS
        >>> years = MODELS["D2b"].environment()
        >>> list(years.sample(5, seed=1, model=MODELS["D2b"].build()).columns)
        ['growth.year', 'breeding.year']
        >>> MODELS["I1"].environment() is None
        True
        """
        parts = [ipm.Environment.random_effects("year")] if self.year else []
        if self.driver:
            parts.append(nao if isinstance(nao, ipm.Environment) else ipm.Environment(nao[["nao"]]))
        return sum(parts[1:], parts[0]) if parts else None

    def simulate(
        self,
        values: Mapping[str, float] | None = None,
        individuals: int = 300,
        years: int = 11,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """A synthetic census that `fit` takes, from `MEANS` with other `values`.

        Examples
        --------
        >>> from ipmbook.studies.nonindependent import MODELS
        >>> census = MODELS["D1b"].simulate({"alpha": -0.5}, individuals=100, years=3, seed=1)
        >>> census.year.unique().tolist()
        [0, 1, 2]
        >>> growth = ipm.fit_transition("z_next ~ z", census)
        """
        model = self.build(values=values)
        census = ipm.simulate(model, individuals, years, seed, environment=self.environment())
        born = census.groupby("id").year.transform("min")
        is_lamb = (
            census.stage == "lamb" if self.cost else census.mother.notna() & (census.year == born)
        )
        census = census.assign(lamb=is_lamb * 1)
        return census.rename(columns={"breeding": "reproduced", "lamb_size": "z_offspring"})

    def fit(self, table: pd.DataFrame, **options: Any) -> ipm.Posterior:
        """The posterior, from a table like that of `records`. `options` go to `fit_joint`.

        Examples
        --------
        .. code-block:: python

            from ipmbook.studies.nonindependent import MODELS, records

            posterior = MODELS["D1a"].fit(records("synthetic"), method="laplace", seed=1)
            posterior.summary().loc["growth.lamb:reproduced"]  # the cost of breeding
        """
        terms = self.terms
        if self.year:  # Few years leave their sd uncertain, which calls for short steps.
            options.setdefault("target_accept", 0.97)
        return ipm.fit_joint(
            table,
            rates={
                "survival": (f"survived ~ {terms['survival']}", "bernoulli"),
                "breeding": (f"reproduced ~ {terms['breeding']}", "bernoulli"),
            },
            transitions={
                "growth": f"z_next ~ {terms['growth']}",
                "lamb_size": f"z_offspring ~ {terms['lamb_size']}",
            },
            correlate=self._correlated,
            copula=[("growth", "breeding")] * self.copula,
            **options,
        )

    def project(
        self, model: ipm.IPM, seed: Seed = None, years: int = 10_000, nao: Any = NAO
    ) -> pd.Series:
        """``log_lambda``, and the elasticities to the coefficients of growth and breeding.

        If years vary, these are stochastic, over `years` after 1,000 of burn-in.

        Examples
        --------
        >>> from ipmbook.studies.nonindependent import MODELS
        >>> MODELS["I1"].project(MODELS["I1"].build()).round(2)
        log_lambda            0.03
        growth.Intercept      1.07
        growth.z              1.63
        breeding.Intercept   -0.09
        breeding.z            0.09
        dtype: float64
        """
        if (environment := self.environment(nao)) is None:
            log_lambda, elasticities = np.log(ipm.growth_rate(model)), ipm.elasticity(model)
        else:
            run = ipm.stochastic_growth(model, environment, years, seed=seed)
            log_lambda, elasticities = run.log_rate, ipm.elasticity(run)
        return pd.Series({"log_lambda": log_lambda, **elasticities[ELASTICITIES]})

    def project_posterior(
        self, posterior: ipm.Posterior, draws: int = 500, seed: Seed = None, **options: Any
    ) -> pd.DataFrame:
        """`project` at evenly spaced draws, each with its own years. `options` go to `project`.

        The draws are the replicates of a `run`, so they take its workers and checkpoints.

        Examples
        --------
        With the ``posterior`` of the example in `fit`:

        .. code-block:: python

            draws = MODELS["D1a"].project_posterior(posterior, draws=100, seed=1)
            draws.log_lambda.quantile([0.025, 0.975])
        """
        model = self.build(posterior.rates)
        drawn = posterior.map(lambda each: each.parameters, model, draws)

        def one(draw: int, rng: np.random.Generator) -> pd.Series:
            return self.project(model.replace(drawn.loc[draw]), rng, **options)

        done = run("projections", one, drawn.index.tolist(), seed)
        return pd.DataFrame(list(done.values()), drawn.index[list(done)])


#: The paper's eight models, by name.
MODELS = {
    "I1": Model(),
    "I2": Model(year="independent"),
    "I3": Model(individual="independent"),
    "D1a": Model(cost=True),
    "D1b": Model(copula=True),
    "D2a": Model(driver=True),
    "D2b": Model(year="correlated"),
    "D3": Model(individual="correlated"),
}


def records(source: str = "real") -> pd.DataFrame:
    """`ipmbook.datasets.sheep`, with each year's ``nao`` and a column ``lamb``.

    A ewe of unknown age counts as an adult.

    Examples
    --------
    >>> from ipmbook.studies import nonindependent
    >>> list(nonindependent.records(source="synthetic").columns[-2:])
    ['nao', 'lamb']
    """
    ewes = ipm.datasets.sheep(source)
    try:  # Real sheep must not be paired with synthetic winters.
        winters = ipm.datasets.nao(ewes.attrs["source"]).set_index("year").nao
    except DataError as error:
        raise DataError(f"The real sheep need the real NAO beside them. {error}") from None
    return ewes.assign(nao=ewes.year.map(winters), lamb=(ewes.age == 0) * 1)


def case_study(
    model: str | Model, seed: Seed = None, *, draws: int = 500, source: str = "real"
) -> pd.DataFrame:
    """Fit a model to the sheep, and project it at posterior draws.

    Returns
    -------
    DataFrame
        A row for each draw: ``log_lambda``, and the elasticities to ``growth.Intercept``,
        ``growth.z``, ``breeding.Intercept`` and ``breeding.z``. ``attrs["source"]`` says whether
        the sheep were real or synthetic.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import nonindependent

        draws = nonindependent.case_study("I1", seed=1, draws=100, source="synthetic")
        draws.log_lambda.quantile([0.025, 0.975])
    """
    if not isinstance(model, Model):
        model = MODELS[one_of(model, MODELS, "model")]
    rng, table = np.random.default_rng(seed), records(source)
    result = model.project_posterior(model.fit(table, seed=rng), draws, rng)
    result.attrs["source"] = table.attrs["source"]
    return result


def simulation_study(
    cases: Mapping[str, tuple[Model, Mapping[str, float]]],
    replicates: int = 100,
    seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Project models at parameter sets drawn from the paper's Table 1.

    Within a replicate all cases share the parameters and the seed of their years.

    Parameters
    ----------
    cases : dict
        ``label: (model, values)``, such as ``{"D3": (MODELS["D3"], {"psi": 0.9})}``.
    **options
        For `run`.

    Returns
    -------
    DataFrame
        The results of `Model.project`, by replicate and case.

    Examples
    --------
    >>> from ipmbook.studies.nonindependent import MODELS, simulation_study
    >>> cases = {"no cost": (MODELS["I1"], {}), "cost": (MODELS["D1a"], {"cost": -0.2})}
    >>> results = simulation_study(cases, replicates=2, seed=1, workers=1)
    >>> results.log_lambda.unstack("case").mean().idxmax()
    'no cost'
    """
    if not cases:
        raise ModelError(f"Give at least one case, built on one of {listing(MODELS)}.")
    sds = {name: 0.05 if "Intercept" in name else 0.01 for name in list(MEANS)[:8]}

    def one(rng: np.random.Generator) -> dict[str, Any]:
        drawn = {name: rng.normal(MEANS[name], sd) for name, sd in sds.items()}
        years = int(rng.integers(2**31))
        return {
            label: model.project(model.build(values=drawn | dict(values)), years, 9_000)
            for label, (model, values) in cases.items()
        }

    done = run("nonindependent", one, replicates, seed, **options)
    results = {(i, label): row for i, rows in done.items() for label, row in rows.items()}
    return pd.DataFrame(results).T.rename_axis(["replicate", "case"])
