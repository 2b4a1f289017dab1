"""From records, correlations and priors to a log posterior."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ipmbook._checks import listing, suggestion
from ipmbook.errors import DataError, ModelError
from ipmbook.families import BERNOULLI, NORMAL
from ipmbook.fit.bayes.forms import Form, curve_name
from ipmbook.fit.bayes.likelihood import Copula, Joint
from ipmbook.fit.bayes.observations import Regression
from ipmbook.fit.bayes.priors import COEFFICIENT_SD, SPREAD_SD, UNOBSERVED_SD, Priors
from ipmbook.fit.bayes.rough import rough_levels
from ipmbook.fit.bayes.specification import Specification
from ipmbook.fit.bayes.unknowns import Correlations, Levels, Smooth, Unknown, distributions
from ipmbook.fit.engine.components import Component, components
from ipmbook.fit.estimates import require_scatter
from ipmbook.fit.integrated.attach import Attached, attach_counts, attach_recaptures
from ipmbook.fit.records import Records
from ipmbook.formula.design import Design
from ipmbook.formula.factors import levels_in, positions
from ipmbook.formula.response import Response
from ipmbook.model.effects import correlation_name, sd_name, short_label
from ipmbook.model.interface import core_of
from ipmbook.model.predictor import Curve, LinearPredictor, RandomEffect


def _sets(given: Any) -> list[tuple[str, ...]]:
    """A list of tuples of names, from that or from a single tuple."""
    given = list(given or [])
    return [tuple(given)] if any(isinstance(x, str) for x in given) else list(map(tuple, given))


class Builder:
    def __init__(
        self, spec: Specification, correlate: Any, copula: Any, priors: Priors, model: Any = None
    ) -> None:
        self._spec, self._priors = spec, priors
        self._unknowns: list[Unknown] = []
        self._rough_levels: dict[str, tuple[np.ndarray, float]] = {}
        self._components = {name: components(records)[1:] for name, records in spec.records.items()}
        self._effects = {
            name: [
                RandomEffect(str(c.group), c.source, c.levels).beside(spec.records[name].fixed)
                for c in parts
                if isinstance(c.source, Design)
            ]
            for name, parts in self._components.items()
        }
        blocks = self._blocks(_sets(correlate))
        self._share_levels(blocks)
        copulas = tuple(map(self._copula, _sets(copula)))
        joined = [(c.continuous, c.binary) for c in copulas]
        if len({name for pair in joined for name in pair}) < 2 * len(joined):
            raise ModelError(f"A rate can be in one copula only; these are in {listing(joined)}.")
        self._pairs = joined + [pair for b in blocks for pair in itertools.combinations(b, 2)]

        self.forms: dict[str, Form] = {}
        regressions = {name: self._regression(name) for name in spec.records}
        self._unknowns += [priors.correlation(correlation_name(*pair)) for pair in joined]
        for labels in blocks:
            self._add_levels(labels)
        self.notes: dict[str, Any] = {}
        self.attached: Attached | None = None
        recaptures = counts = None
        if spec.releases is not None:
            recaptures, self.notes["recaptures"] = attach_recaptures(spec.releases, regressions)
        if spec.counts is not None:
            self.attached = attach_counts(spec.counts, model, spec.environment, self.forms, priors)
            counts, self.notes["counts"] = self.attached.likelihood, self.attached.notes
            self._unknowns += self.attached.unknowns
            informed = {part.prefix for part in core_of(self.attached.model).cycle.parts.values()}
            informed |= {*spec.rows, *(spec.releases.tables if spec.releases else ())}
            for name in set(spec.requests) - informed:
                raise ModelError(
                    f"{name!r} has no response and is not in the model, so no data bear on it."
                )
        priors.check_all_used()
        observed = {name: regressions[name] for name in spec.rows}
        records = spec.alternatives, spec.row_count
        self.joint = Joint(tuple(self._unknowns), observed, copulas, *records, recaptures, counts)

    def _owners(self) -> dict[str, tuple[str, RandomEffect]]:
        """The rate and the term that each random effect belongs to."""
        terms = [(name, effect) for name, effects in self._effects.items() for effect in effects]
        return {label: (name, effect) for name, effect in terms for label in effect.labels(name)}

    def _blocks(self, correlate: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
        """Sets of effects that are correlated within, and independent of one another."""
        owners = self._owners()
        blocks = list(dict.fromkeys(tuple(e.labels(name)) for name, e in owners.values()))
        in_full = {short_label(label): label for label in owners}
        for labels in (tuple(in_full.get(x, x) for x in given) for given in correlate):
            for label in set(labels) - set(owners):
                raise ModelError(
                    f"There is no random effect {label!r} to correlate.{suggestion(label, owners)} "
                    f"The formulas have {listing(owners)}."
                )
            if len(set(labels)) < 2 or len({owners[label][1].group for label in labels}) > 1:
                raise ModelError(f"Correlate two or more effects of one grouping, not {labels!r}.")
            touched = [block for block in blocks if set(block) & set(labels)]
            blocks = [*(b for b in blocks if b not in touched), tuple(itertools.chain(*touched))]
        return blocks

    def _share_levels(self, blocks: list[tuple[str, ...]]) -> None:
        """Correlated effects have a value for every level that any of their rates has seen.

        Every year and population of the counts has an effect too.
        """
        steps = {} if self._spec.counts is None else self._spec.counts._steps
        for labels in blocks:
            terms = list(dict.fromkeys(self._owners()[label] for label in labels))
            seen = [set(effect.levels) for _, effect in terms]
            if len(seen) > 1 and sum(map(len, seen)) == len(set.union(*seen)):
                raise DataError(f"{listing(labels)} share no level, so nothing can correlate them.")
            every = set.union(*seen, set(steps.get(terms[0][1].group, ())))
            levels = levels_in(np.array(list(every), dtype=object))
            for name, effect in terms:
                own = self._effects[name]
                own[own.index(effect)] = dataclasses.replace(effect, levels=levels)

    def _add_levels(self, labels: tuple[str, ...]) -> None:
        if len(labels) == 2:
            self._unknowns.append(self._priors.correlation(correlation_name(*labels)))
        elif len(labels) > 2:
            names = [correlation_name(*pair) for pair in itertools.combinations(labels, 2)]
            self._priors.used |= dict.fromkeys(names, "LKJ(1)")
            given = {
                name: self._priors.of(name, None) for name in names if name in self._priors.given
            }
            self._unknowns.append(Correlations(labels, given))
        centring, sds = zip(*(self._rough_levels[label] for label in labels), strict=True)
        self._unknowns.append(Levels(labels, np.array(centring), np.array(sds)))

    def _copula(self, pair: Sequence[str]) -> Copula:
        requests, rows = self._spec.requests, self._spec.rows
        by_family = {requests[name].family: name for name in pair if name in rows}
        if len(pair) != 2 or set(by_family) != {NORMAL, BERNOULLI}:
            raise ModelError(
                f"A copula joins one normal and one Bernoulli rate, out of {listing(requests)}; "
                f"got {pair!r}."
            )
        first, second = by_family[NORMAL], by_family[BERNOULLI]
        both, *places = np.intersect1d(rows[first], rows[second], return_indices=True)
        if not both.size:
            raise DataError(
                f"No row has outcomes for both {first!r} and {second!r}, so nothing can correlate "
                "them. They must be fitted to the same table."
            )
        return Copula(first, second, *places)

    def _regression(self, name: str) -> Regression:
        records, request = self._spec.records[name], self._spec.requests[name]
        y, family = records.y, records.family
        centre, unit = (y.mean(), y.std()) if family is NORMAL else (0.0, 1.0)
        if family.name == "poisson":
            centre = np.log(y.mean() + (name in self._spec.rows) * 0.5 / len(y))
        elif family is NORMAL:
            require_scatter(records, y - centre)

        def coefficients(
            prefix: str, design: Design, *target: Any
        ) -> tuple[np.ndarray, np.ndarray]:
            names, X = LinearPredictor(prefix, design).coefficients, records.matrix(design)
            if not names:
                raise ModelError(f"{records.text!r} needs an intercept or another fixed term.")
            unknown, eta = self._priors.coefficients(prefix, names, X, *target)
            self._unknowns.append(unknown)
            return X.T.copy(), eta

        # Counts and recaptures can say little, and a wide prior would then favour 0 and 1.
        firmness = 1.0 if name in self._spec.rows else UNOBSERVED_SD / COEFFICIENT_SD
        columns, eta = coefficients(name, records.fixed, y, family, centre, firmness * unit)
        spread = None
        if family is NORMAL:
            residuals = y - eta
            if records.spread is not None:
                # The log of the size of a standard normal value has mean -0.635.
                sizes = np.log(np.abs(residuals) + 1e-6 * unit) + 0.635
                target = sizes, NORMAL, np.log(unit), SPREAD_SD / COEFFICIENT_SD
                spread = coefficients(f"{name}.log_sd", records.spread, *target)[0]
            else:
                default = distributions.HalfNormal(SPREAD_SD * unit)
                start = residuals.std(), (2 * len(y)) ** -0.5
                self._unknowns.append(self._priors.scalar(f"{name}.sd", default, *start))

        effects = {}
        for effect in self._effects[name]:
            level = positions(records.variables[effect.group], effect.levels, effect.group)
            within = records.matrix(effect.design).T.copy()
            for label, column in zip(effect.labels(name), within, strict=True):
                effects[label] = level, column
                # With a slope beside it, an intercept far from the data must be free to be large.
                reach = np.hypot(
                    1, max((abs(x.mean()) / x.std() for x in within if np.ptp(x)), default=0)
                )
                size = column.std() or 1 / reach
                centring, sd = np.zeros(len(effect.levels)), 0.3 * unit / size
                if name in self._spec.rows and len(within) == 1:
                    centring, sd = rough_levels(records, eta, level, column, len(centring), sd / 3)
                self._rough_levels[label] = centring, sd
                default = distributions.HalfNormal(SPREAD_SD * unit / size)
                self._unknowns.append(self._priors.scalar(sd_name(label), default, sd))
        smooths = [c for c in self._components[name] if isinstance(c.source, Curve)]
        curves = {
            curve_name(name, i): self._smooth(curve_name(name, i), c, records, unit)
            for i, c in enumerate(smooths)
        }
        own, left = {name, *effects}, records.formula.response
        self.forms[name] = Form(
            name,
            request.formula,
            request.sd,
            family,
            request.is_transition,
            records.fixed,
            records.spread,
            tuple(self._effects[name]),
            tuple(c.source for c in smooths if isinstance(c.source, Curve)),
            tuple(correlation_name(*pair) for pair in self._pairs if own & set(pair)),
            Response.of(left, records.variables) if records.is_observed and left else None,
        )
        return Regression(
            name, family.name, y, columns, spread, effects, curves, self._spec.rows.get(name)
        )

    def _smooth(
        self, name: str, component: Component, records: Records, unit: float
    ) -> tuple[np.ndarray | None, np.ndarray]:
        curve = component.source
        assert isinstance(curve, Curve)
        which = component.parameter.diagonal(0, 1, 2)
        constant = (np.diag(component.constant) != 0) * COEFFICIENT_SD * unit
        level = None
        if curve.group is None:  # Its constant function is the intercept's job, so is held at zero.
            which, constant = np.append(-1, which[0]), np.append(0, constant)
        else:
            level = positions(records.variables[curve.group], curve.levels, curve.group)
        spreads = tuple(f"{name}.sd{i + 1}" for i in range(which.max() + 1))
        for spread in spreads:
            default = distributions.HalfCauchy(unit)
            self._unknowns.append(self._priors.scalar(spread, default, 0.3 * unit))
        self._unknowns.append(Smooth(name, spreads, which.copy(), constant))
        return level, curve.basis(curve.factor.number(records.variables))
