"""One report on a model: the fit of its rates, eviction, and its mesh."""

import base64
import html
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from ipmbook._checks import finite
from ipmbook._frozen import Frozen
from ipmbook.analysis.environments.environment import Seed
from ipmbook.analysis.growth.convergence import convergence
from ipmbook.analysis.growth.extrapolation import extrapolation
from ipmbook.errors import ModelError
from ipmbook.fit.fitted import Fitted
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.rates import Transition
from ipmbook.model.verdicts import growth_of, problems_of

_SIGNIFICANT = 0.001
_GROUPS = 8
_MOST_BEYOND = 0.05
_MEANINGS = {
    "curve": "stray from its curve. Try a smooth or a further term",
    "spread": "vary more in some places than in others. Try {}",
    "shape": "do not have its family's distribution. Try another family",
}


def _for_spread(fit: Fitted) -> str:
    """Only a transition takes a formula for its sd."""
    return "sd=, or another family" if isinstance(fit, Transition) else "another term or family"


def _residuals(fit: Fitted, traits: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """Against the trait, if the rate uses it, and otherwise against what was fitted."""
    name = next((name for name in traits if name in fit.variables), None)
    along = fit.data[name] if name else fit.predict(fit.data)
    residuals = fit.quantile_residuals(rng).to_numpy()
    return pd.DataFrame(
        {name or "fitted": np.asarray(along), "residual": residuals}, fit._records.index
    )


def _checks(table: pd.DataFrame) -> dict[str, float]:
    """P-values for groups of equal size along the first column, and for normality."""
    from scipy import stats  # Slow to import, and seldom needed.

    along, values = table.iloc[:, 0], table.iloc[:, 1]
    labels = (along.rank(method="min") - 1) * min(_GROUPS, len(table) // 10) // len(table)
    groups = [x.to_numpy() for _, x in values.groupby(labels.to_numpy()) if len(x) > 2]
    is_split = len(groups) > 1 and all(np.ptp(x) for x in groups)
    means = sum(len(x) * x.mean() ** 2 for x in groups)
    sample = values.iloc[:: -(-len(values) // 5000)]  # Shapiro and Wilk's test goes no further.
    squares = scipy.special.chdtrc(len(values), values @ values)
    is_varied = len(sample) > 2 and np.ptp(sample)
    return {
        "rows": len(table),
        "sd": float(values.std()),
        "skewness": float(stats.skew(values)) if is_varied else 0.0,
        "curve": float(scipy.special.chdtrc(len(groups) - 1, means)) if is_split else 1.0,
        "spread": float(stats.levene(*groups).pvalue) if is_split else 1.0,
        "shape": min(1.0, 2 * min(stats.shapiro(sample).pvalue if is_varied else 1, squares)),
    }


def _eviction_by_trait(model: IPM) -> dict[str, pd.Series]:
    core = core_of(model)
    rates, space = core.kernels.rates, core.cycle.space
    curves = {}
    for name in dict.fromkeys(name for _, name in core.cycle.targets):
        grids = [sum(rates.tails.get((i, name), (np.nan,))) for i in range(len(space.stages))]
        chances = pd.Series(space.join(grids)[0], space.index)
        curves[name] = chances.groupby(core.cycle.trait_of(name).name).max().fillna(chances.max())
    return curves


class Report(Frozen):
    """The result of `diagnose`. In a notebook it shows its findings and figures.

    Attributes
    ----------
    problems : list of str
        What needs a look, with remedies. Empty if nothing does.
    rates : DataFrame
        For each fitted rate, the ``sd`` and ``skewness`` of its quantile residuals, which should be
        near 1 and 0; and p-values for its ``curve``, its ``spread`` and the ``shape`` of its
        distribution. They take rows as independent, and are a guide to the figures. A transition
        that was fitted as a density has no residuals, and is left out.
    residuals : dict of DataFrame
    eviction : DataFrame
        As from `IPM.evicted`.
    extrapolation : DataFrame
        For each fitted rate and variable, the ``lowest`` and ``highest`` value in its data; the
        shares of the stable population ``below`` and ``above`` those; the share that is ``held``
        there by ``clamp=``; and the share of reproductive value that is there and not held,
        ``at_stake``. They are shares of those to whom the rate applies: of the flowering plants,
        for a number of flowers.
    convergence : DataFrame
        The ``growth_rate``, and its ``change``, with other numbers of bins and wider limits.

    Examples
    --------
    >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
    >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)
    >>> report = ipm.diagnose(model)
    >>> report.problems
    []
    >>> report.eviction.round(3)
            below  above
    growth    0.0    0.0
    """

    problems: list[str]
    rates: pd.DataFrame
    residuals: dict[str, pd.DataFrame]
    eviction: pd.DataFrame
    extrapolation: pd.DataFrame
    convergence: pd.DataFrame
    _evicted: dict[str, pd.Series]

    def figure(self) -> Any:
        """All the panels, as a Matplotlib figure that pyplot does not know of.

        Examples
        --------
        >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)
        >>> figure = ipm.diagnose(model).figure()
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['chance of eviction', 'change in λ', 'change in λ', 'change in λ']
        """
        from ipmbook.plot.report import report_figure

        return report_figure(self.residuals, self._evicted, self.convergence)

    def _tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        tables = {
            "Residuals, with p-values for their curve, spread and shape": self.rates,
            "Shares evicted": self.eviction,
            "Shares beyond the data": self.extrapolation,
        }
        return ((title, table) for title, table in tables.items() if len(table))

    def __repr__(self) -> str:
        tables = (f"{x}\n{t.to_string(float_format='{:.3g}'.format)}" for x, t in self._tables())
        return "\n\n".join(["\n".join(self.problems) or "No problems found.", *tables])

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li>{html.escape(x)}</li>" for x in self.problems or ["No problems found."]
        )
        pieces = [f'<ul class="tex2jax_ignore mathjax_ignore">{items}</ul>']
        for title, table in self._tables():
            pieces += [
                f"<p><b>{title}</b></p>",
                table.to_html(float_format="{:.3g}".format, border=0),
            ]
        if len(self.residuals) or len(self.convergence):
            self.figure().savefig(image := io.BytesIO(), format="png", dpi=130)
            pieces.append(
                '<img style="max-width: 100%" alt="Residuals of each rate, the chance of eviction, '
                'and the growth rate on other meshes" '
                f'src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
            )
        return "\n".join(pieces)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one web page, with its figures inside it.

        Examples
        --------
        >>> import tempfile
        >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        >>> model = ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ipm.diagnose(model).to_html(f"{folder}/report.html")
        """
        head = '<!doctype html><html lang="en"><meta charset="utf-8"><title>IPM diagnostics</title>'
        body = '<body style="font-family: sans-serif; max-width: 60em; margin: 2em auto">'
        Path(path).write_text(f"{head}{body}{self._repr_html_()}</body></html>", encoding="utf-8")


def _mesh_problems(table: pd.DataFrame, tolerance: float) -> Iterator[str]:
    for row in table.groupby(["trait", "varied"], sort=False).tail(1).itertuples():
        what = (
            f"{row.value:.0f} bins"
            if row.varied == "bins"
            else f"its {row.varied} limit at {row.value:.4g}"
        )
        if row.note:
            yield f"Lambda could not be found for {row.trait!r} with {what}. {row.note}"
        elif abs(row.change) > tolerance:
            remedy = (
                "Use more bins" if row.varied == "bins" else "Widen it, unless it is a true bound"
            )
            yield f"Lambda changes by {row.change:+.2g} if {row.trait!r} has {what}. {remedy}."


def _extrapolation_problems(table: pd.DataFrame) -> Iterator[str]:
    for (rate, variable), row in table.iterrows():
        if max(share := row.below + row.above - row.held, row.at_stake) > _MOST_BEYOND:
            yield (
                f"{rate!r} is extrapolated for {share:.0%} of the stable population, with "
                f"{row.at_stake:.0%} of its reproductive value: they are "
                f"{'below' if row.below > row.above else 'above'} its data, in which {variable!r} "
                f"runs from {row.lowest:.4g} to {row.highest:.4g}. See whether lambda changes if "
                "it is held constant there, with clamp=True."
            )


def diagnose(model: IPM, *, tolerance: float = 0.001, seed: Seed = None) -> Report:
    """Check a model's fitted rates and their reach, its eviction, and its mesh.

    Parameters
    ----------
    model : IPM
        In one environment; see `IPM.at`.
    tolerance : float
        The change in lambda that counts as a problem, on doubling the bins or on moving a limit
        out by a quarter of the range.
    seed : int or Generator, optional
        For the residuals of discrete outcomes.

    Examples
    --------
    >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
    >>> ipm.diagnose(ipm.IPM(ipm.Trait("z", 0, 4), P=0.7 * growth, F=0.4 * growth)).problems
    []
    """
    if not isinstance(model, IPM):
        raise ModelError(f"diagnose needs an IPM, not a {type(model).__name__}.")
    tolerance, rng = finite(tolerance, "tolerance"), np.random.default_rng(seed).spawn(1)[0]
    traits = [trait.name for trait in model.traits]
    owners = ((part.origin or part).owner for part in core_of(model).cycle.parts.values())
    fits = {x.name: x for x in owners if isinstance(x, Fitted) and x.family != "density"}
    residuals = {name: _residuals(fit, traits, rng) for name, fit in fits.items()}
    rates = pd.DataFrame.from_dict({k: _checks(x) for k, x in residuals.items()}, "index")
    problems = [
        f"The outcomes of {name!r} {meaning.format(_for_spread(fits[name]))} "
        f"(p {f'= {p:.1g}' if p > 1e-6 else '< 1e-6'})."
        for name in residuals
        for check, meaning in _MEANINGS.items()
        if (p := rates.loc[name, check]) < _SIGNIFICANT
    ]
    problems += problems_of(core_of(model), growth_of)
    meshes, beyond = convergence(model), extrapolation(model)
    problems += _extrapolation_problems(beyond)
    return Report()._set(
        problems=[*problems, *_mesh_problems(meshes, tolerance)],
        rates=rates,
        residuals=residuals,
        eviction=model.evicted(),
        extrapolation=beyond,
        convergence=meshes,
        _evicted=_eviction_by_trait(model),
    )
