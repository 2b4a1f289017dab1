"""From records, correlations and priors to a log posterior."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, suggestion
from ipmbook.errors import DataError, ModelError
from ipmbook.families import BERNOULLI, NORMAL
from ipmbook.fit.bayes.forms import Form
from ipmbook.fit.bayes.free_unknowns import FreeUnknowns
from ipmbook.fit.bayes.log_posterior import Copula, Joint
from ipmbook.fit.bayes.observations import Regression
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.rate_unknowns import RateUnknowns
from ipmbook.fit.bayes.specification import Specification
from ipmbook.fit.bayes.unknowns import Correlations, Levels, OwnColumns, Unknown, orthogonal_name
from ipmbook.fit.integrated.attach import Attached, attach_counts, attach_recaptures
from ipmbook.fit.regressors import Regressors
from ipmbook.formula.response import Response
from ipmbook.model.effects import correlation_name, sd_name, short_label
from ipmbook.model.interface import core_of
from ipmbook.model.limits import ranges_in
from ipmbook.model.predictor import Predictor, RandomEffect
from ipmbook.model.tables import column


def _sets(given: Any) -> list[tuple[str, ...]]:
    """A list of tuples of names, from that or from a single tuple."""
    given = list(given or [])
    return [tuple(given)] if any(isinstance(x, str) for x in given) else list(map(tuple, given))


class Builder:
    def __init__(
        self,
        spec: Specification,
        correlate: Any,
        copula: Any,
        priors: Priors,
        model: Any = None,
        levels: Mapping[str, set[Any]] | None = None,
    ) -> None:
        """`levels` has, by effect, those that only the model needs."""
        self._spec, self._priors = spec, priors
        self._unknowns: list[Unknown] = []
        linear = {name: x for name, x in spec.records.items() if x.expressions is None}
        self._regressors = {name: Regressors(x, x.formula) for name, x in linear.items()}
        self._effects = {name: list(x.predictor.effects) for name, x in self._regressors.items()}
        blocks = self._blocks(_sets(correlate))
        self._share_levels(blocks, levels or {})
        copulas = tuple(map(self._copula, _sets(copula)))
        joined = [(c.continuous, c.binary) for c in copulas]
        if len({name for pair in joined for name in pair}) < 2 * len(joined):
            raise ModelError(f"A rate can be in one copula only; these are in {listing(joined)}.")
        self._pairs = joined + [pair for b in blocks for pair in itertools.combinations(b, 2)]

        self.forms: dict[str, Form] = {}
        self._orthogonal = {x for labels in filter(self._is_orthogonal, blocks) for x in labels}
        self._transforms: dict[str, dict[str, float]] = {}
        self._rough_levels: dict[str, tuple[np.ndarray, float]] = {}
        regressions = {name: self._add_rate(name) for name in spec.records}
        self._unknowns += [priors.correlation(correlation_name(*pair)) for pair in joined]
        for labels in blocks:
            self._add_block(labels)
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
        rows = spec.alternatives, spec.row_count
        unobserved = tuple(x for name, x in regressions.items() if name not in [*linear, *observed])
        self.joint = Joint(
            tuple(self._unknowns), observed, copulas, *rows, recaptures, counts, unobserved
        )

    def _add_rate(self, name: str) -> Regression:
        records = self._spec.records[name]
        rate: FreeUnknowns | RateUnknowns
        if records.expressions is not None:
            rate = FreeUnknowns(records, name, self._priors)
            self.forms[name] = self._form(name, rate.mean, rate.spread, rate.start)
        else:
            regressors, effects = self._regressors[name], tuple(self._effects[name])
            mean = dataclasses.replace(regressors.predictor, prefix=name, effects=effects)
            rate = RateUnknowns(records, regressors, mean, self._priors, self._orthogonal)
            self._transforms |= rate.transforms
            self._rough_levels |= rate.rough_levels
            self.forms[name] = self._form(name, mean, rate.spread)
        self._unknowns += rate.unknowns
        return rate.regression(self._spec.rows.get(name))

    def _owners(self) -> dict[str, tuple[str, RandomEffect]]:
        """The rate and the term that each random effect belongs to."""
        terms = [(name, effect) for name, effects in self._effects.items() for effect in effects]
        owners: dict[str, tuple[str, RandomEffect]] = {}
        for name, effect in terms:
            for label in effect.labels(name):
                if owners.setdefault(label, (name, effect)) != (name, effect):
                    raise ModelError(
                        f"{label!r} is in two terms, which no data can tell apart. Take it out of "
                        "one, as in (z | year) + (0 + x | year)."
                    )
        return owners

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
            if (
                len(set(labels)) < 2
                or len({owners[label][1].grouping.name for label in labels}) > 1
            ):
                raise ModelError(f"Correlate two or more effects of one grouping, not {labels!r}.")
            touched = [block for block in blocks if set(block) & set(labels)]
            blocks = [*(b for b in blocks if b not in touched), tuple(itertools.chain(*touched))]
        return blocks

    def _share_levels(self, blocks: list[tuple[str, ...]], more: Mapping[str, set[Any]]) -> None:
        """Correlated effects have a value for every level that any of their rates has seen.

        Every year and population of the counts has an effect too.
        """
        counts, years = self._spec.counts, self._spec.years
        steps = counts._steps if counts else pd.DataFrame({} if years is None else {"year": years})
        for labels in blocks:
            terms = list(dict.fromkeys(self._owners()[label] for label in labels))
            seen = [set(effect.grouping.levels) for _, effect in terms]
            if len(seen) > 1 and sum(map(len, seen)) == len(set.union(*seen)):
                raise DataError(f"{listing(labels)} share no level, so nothing can correlate them.")
            grouping = terms[0][1].grouping
            every = set.union(*seen, *(more.get(label, set()) for label in labels))
            if grouping.is_in(steps):
                counted = {x: column(steps, x, "The counts") for x in grouping.variables}
                grouping.positions(counted, allow_unseen=True)  # It refuses text for numbers.
                every |= set(grouping.values(counted).tolist())
            grouping = grouping.with_levels(np.fromiter(every, object))
            for name, effect in terms:
                own, coef = self._effects[name], np.zeros((len(every), len(effect.design.names)))
                own[own.index(effect)] = dataclasses.replace(effect, grouping=grouping, coef=coef)

    def _is_orthogonal(self, labels: tuple[str, ...]) -> bool:
        """Whether these effects have a slope among them, and no prior of the user's."""
        pairs = itertools.combinations(labels, 2)
        names = [*map(sd_name, labels), *itertools.starmap(correlation_name, pairs)]
        has_slope = any(len(self._owners()[label][1].design.names) > 1 for label in labels)
        return has_slope and not set(names) & set(self._priors.given)

    def _add_block(self, labels: tuple[str, ...]) -> None:
        if labels[0] not in self._orthogonal:
            self._add_levels(labels)
            return
        inner, used = tuple(map(orthogonal_name, labels)), self._priors.used
        self._add_levels(inner)
        transform = [[self._transforms[a].get(b, 0.0) for b in labels] for a in labels]
        self._unknowns.append(OwnColumns(labels, np.array(transform)))
        for label in inner:
            del used[sd_name(label)]
        for pair in itertools.combinations(labels, 2):
            prior = used.pop(correlation_name(*map(orthogonal_name, pair)))
            used[correlation_name(*pair)] = f"from {prior} on orthogonal columns"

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
        # Each effect is built on those before it. Built on a vague one, a well-known effect would
        # tie their correlation down.
        labels = tuple(sorted(labels, key=lambda label: -self._rough_levels[label][0].mean()))
        centring, sds = zip(*(self._rough_levels[label] for label in labels), strict=True)
        self._unknowns.append(Levels(labels, np.array(centring), np.array(sds)))

    def _copula(self, pair: Sequence[str]) -> Copula:
        requests, rows = self._spec.requests, self._spec.rows
        plain = (x for x in pair if x in rows and self._spec.records[x].weights is None)
        families = {name: self._spec.records[name].family for name in plain}
        by_family = {
            BERNOULLI if x.name == "bernoulli" else x: name for name, x in families.items()
        }
        if len(pair) != 2 or set(by_family) != {NORMAL, BERNOULLI}:
            raise ModelError(
                f"A copula joins one normal and one Bernoulli rate, without weights, out of "
                f"{listing(requests)}; got {pair!r}."
            )
        first, second = by_family[NORMAL], by_family[BERNOULLI]
        both, *places = np.intersect1d(rows[first], rows[second], return_indices=True)
        if not both.size:
            raise DataError(
                f"No row has outcomes for both {first!r} and {second!r}, so nothing can correlate "
                "them. They must be fitted to the same table."
            )
        return Copula(first, second, *places)

    def _form(
        self,
        name: str,
        mean: Predictor,
        spread: Predictor | None,
        start: Mapping[str, float] | None = None,
    ) -> Form:
        records, request = self._spec.records[name], self._spec.requests[name]
        own = {name, *(label for effect in mean.effects for label in effect.labels(name))}
        left = records.formula.response if records.is_observed else None
        form = Form.of(
            (request.formula, request.sd),
            records.family,
            request.is_transition,
            mean,
            spread,
            [correlation_name(*pair) for pair in self._pairs if own & set(pair)],
            start,
            response=left and Response.of(left, records.variables, request.outcome),
            ranges=ranges_in([mean, *filter(None, [spread])], records.variables),
        )
        return dataclasses.replace(form, template=form.template.clamped(request.clamp))
