"""The right-hand side of a formula on its records: all its components, and its offset."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ipmbook.errors import DataError
from ipmbook.fit.components import Component, fixed_component, random_components
from ipmbook.fit.records import Records, repeats_others
from ipmbook.fit.smooth_components import as_random, smooth_components
from ipmbook.formula.design import Design
from ipmbook.formula.terms import Formula
from ipmbook.linalg.arrays import Array
from ipmbook.model.predictor import Curve, LinearPredictor, RandomEffect


def _without_repeats(fixed: Component, smooths: list[Component]) -> Iterator[Component]:
    """A smooth's straight line is left out where earlier terms have it, as in ``z + s(z)``."""
    earlier = fixed.columns
    for c in smooths:
        if c.is_flat.any():
            both = np.hstack([earlier, c.spread_out(c.is_flat)])
            repeats, is_flat = repeats_others(both), c.is_flat.copy()
            is_flat[c.is_flat] = ~repeats[earlier.shape[1] :]
            earlier = both[:, ~repeats]
            prior = c.prior._replace(constant=c.prior.constant * is_flat[..., None])
            c = dataclasses.replace(c, prior=prior, is_flat=is_flat)
        yield c


class Regressors:
    """`components` are the fixed terms, then the curves, then the random effects."""

    def __init__(self, records: Records, formula: Formula) -> None:
        assert records.columns is not None
        fixed, random = fixed_component(records, formula.fixed), list(formula.random)
        smooths: list[Component] = []
        for term in formula.smooths:
            if term.type == "re":
                random += as_random(records, term)
            else:
                smooths += smooth_components(records, term, formula)
        smooths = list(_without_repeats(fixed, smooths))
        self.components = [fixed, *smooths, *random_components(records, random)]
        offsets = tuple(x.informed(records.columns.every) for x in formula.offsets)
        self.offset: Array = 0.0
        for factor in offsets:
            values = np.broadcast_to(factor.number(records.variables), len(records.y))
            records.require_finite(f"offset({factor.text})", values)
            self.offset = self.offset + values
        sources = [c.source for c in self.components]
        assert isinstance(fixed.source, Design)
        #: It has no name, and zeros for the coefficients of its curves and random effects.
        self.predictor = LinearPredictor(
            "",
            fixed.source,
            tuple(x for x in sources if isinstance(x, RandomEffect)),
            tuple(x for x in sources if isinstance(x, Curve)),
            offsets,
        )
        if records.is_observed and (count := self.flat.shape[1]) >= len(records.y):
            raise DataError(
                f"{records.text!r} has {count} free coefficients and only {len(records.y)} "
                "complete rows. Use fewer terms."
            )

    @cached_property
    def flat(self) -> np.ndarray:
        """The columns whose coefficients are not penalised."""
        return np.hstack([c.spread_out(c.is_flat) for c in self.components])

    def fitted(self, coefficients: list[np.ndarray]) -> tuple[np.ndarray, LinearPredictor]:
        """The fixed coefficients and the predictor, from the (levels, k) of each component."""
        pairs = zip(self.components, coefficients, strict=True)
        natural = (values @ c.transform.T for c, values in pairs)
        coef = next(natural)[0]
        return coef, self.predictor.with_coefficients(lambda x: next(natural).reshape(x.coef.shape))
