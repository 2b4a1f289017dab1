"""Models whose fitted rates are moved within their sampling distributions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.fit.draw_groups import Draw, Draws
from ipmbook.fit.fitted import Fitted
from ipmbook.fit.scenario import Scenario
from ipmbook.model.interface import core_of, definition_of
from ipmbook.model.ipm import IPM
from ipmbook.model.together import Together


def fits_in(model: IPM) -> dict[str, Fitted]:
    """The fits behind a model's rates, by name."""
    origins = ((part.origin or part).owner for part in core_of(model).cycle.parts.values())
    return {part.name: part for part in origins if isinstance(part, Fitted)}


def _each(models: Any, change: Callable[[IPM], Any]) -> Any:
    if isinstance(models, Mapping):
        return {key: _each(model, change) for key, model in models.items()}
    if isinstance(models, list | tuple):
        return [_each(model, change) for model in models]
    return change(models) if isinstance(models, IPM) else models


def parameters_in(models: Any) -> list[float]:
    values: list[float] = []
    _each(models, lambda model: values.extend(core_of(model).parameters.values()))
    return values


class Varied(Draws):
    """For an IPM, or lists and dicts of them. `size` standard normal values make one draw."""

    def __init__(self, models: Any, count: int = 0, seed: Any = None) -> None:
        fits: dict[Fitted, None] = {}
        _each(models, lambda model: fits.update(dict.fromkeys(fits_in(model).values())))
        if not fits:
            raise ModelError(
                "The model has no rate from fit_rate or fit_transition, so nothing in it is "
                "uncertain. For the rates of fit_joint, use posterior.map."
            )
        self._models, self._fits = models, list(fits)
        self._scenarios: dict[IPM, tuple[Scenario, dict[str, Fitted]]] = {}
        _each(models, self._add_scenario)
        self.scenarios = [scenario for scenario, _ in self._scenarios.values()]
        self.count, self._rng = count, np.random.default_rng(seed)
        self._stops = np.cumsum([fit._loadings.shape[1] for fit in fits])
        self.size = int(self._stops[-1])

    def _add_scenario(self, model: IPM) -> None:
        fits = fits_in(model)
        scenario = Scenario(model, {name: definition_of(fit) for name, fit in fits.items()})
        scenario.warn(always=True)
        self._scenarios[model] = scenario, fits

    def warn_of_draws(self) -> None:
        for fit in self._fits:
            fit._warn_of_draws()

    def at(self, normals: np.ndarray) -> list[Draw]:
        """A draw for each row."""
        pairs = zip(self._fits, np.split(normals, self._stops[:-1], 1), strict=True)
        each = zip(*(fit._moved(own) for fit, own in pairs), strict=True)
        return [dict(zip(self._fits, draw, strict=True)) for draw in each]

    def drawn(self, numbers: range) -> list[Draw]:
        """They come from one stream, so they must be asked for in order."""
        return self.at(self._rng.standard_normal((len(numbers), self.size)))

    def subject(self, draw: Draw, groups: dict[Scenario, Together]) -> Any:
        made: dict[IPM, IPM] = {}
        for model, (scenario, fits) in self._scenarios.items():
            own = {name: draw[fit] for name, fit in fits.items()}
            made[model] = scenario.at(own, groups.get(scenario))
        return _each(self._models, made.__getitem__)
