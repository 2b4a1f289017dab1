"""Models at each draw of the fits behind their rates. `interval` and posteriors all draw here."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ipmbook._batch import Said, held_warnings
from ipmbook._checks import listing
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.fit.joint_draws import BLOCK, JointDraws
from ipmbook.fit.results import Fit, fit_of
from ipmbook.fit.scenario import Scenario
from ipmbook.linalg.threads import one_thread
from ipmbook.model.coefficients import Parameters, each_draw, numbers_from
from ipmbook.model.definition import Definition, Numbers
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.predictor import FunctionPredictor
from ipmbook.model.risks import unchecked
from ipmbook.model.together import Together


class Outcome(NamedTuple):
    number: int
    result: Any
    error: Exception | None
    said: Said


class _Draw(NamedTuple):
    by_fit: dict[Fit, dict[str, Numbers]]
    spare: np.ndarray


def _each(models: Any, change: Callable[[IPM], Any]) -> Any:
    if isinstance(models, Mapping):
        return {key: _each(model, change) for key, model in models.items()}
    if isinstance(models, list | tuple):
        return [_each(model, change) for model in models]
    return change(models) if isinstance(models, IPM) else models


def ipms_in(models: Any) -> list[IPM]:
    """The IPMs in a nest of lists and dicts."""
    found: list[IPM] = []
    _each(models, found.append)
    return found


def parts_in(models: Any) -> list[Definition]:
    return [part for model in ipms_in(models) for part in core_of(model).cycle.parts.values()]


def fits_in(models: Any) -> list[Fit]:
    return list(dict.fromkeys(filter(None, map(fit_of, parts_in(models)))))


def refuse_fits_in_functions(models: Any, spared: Callable[[Fit], bool] = lambda _: False) -> None:
    """A function goes on calling the fit itself, whatever is drawn. It must have run already."""
    for part in parts_in(models):
        functions = (x for x in part.predictors if isinstance(x, FunctionPredictor))
        for used in (used for function in functions for used in function.rates_used):
            if (fit := fit_of(used)) is not None and not spared(fit):
                raise ModelError(
                    f"{part.name!r} is a Python function that calls the fitted rate {used.name!r}, "
                    "whose uncertainty cannot be carried through it. Put that rate in the kernel "
                    "itself, with rate.at(...) for any variable that is fixed. Or use the "
                    "bootstrap, with a function that fits it."
                )


class ModelDraws:
    """Draws of an IPM, or of lists and dicts of them. Models share the draws of a fit they share.

    Parameters
    ----------
    lead : Fit, optional
        It stands for every rate that has one of its names, and its draws come in order.
    only : collection of Fit, optional
        Draw no others.
    is_linear : bool
        For the delta method, which calls `at` and takes no random draws.
    """

    def __init__(
        self,
        models: Any,
        count: int = 1,
        seed: Any = None,
        *,
        lead: Fit | None = None,
        only: Collection[Fit] | None = None,
        is_linear: bool = False,
    ) -> None:
        self._models, self.count = models, count
        self._fits_of = {model: self._sources(model, lead, only) for model in ipms_in(models)}
        used = (fit for fits in self._fits_of.values() for fit in fits.values())
        self.fits = list(dict.fromkeys([*filter(None, [lead]), *used]))
        self.scenarios = [
            Scenario(model, {name: fit.rates[name] for name, fit in fits.items()})
            for model, fits in self._fits_of.items()
        ]
        refuse_fits_in_functions(models, lambda fit: only is not None and fit not in only)
        for fit in () if is_linear else self.fits:
            fit.check_draws()
        sources = [fit.linearised() for fit in self.fits] if is_linear else self.fits
        pairs = [len(x.correlations.pairs) for x in self.scenarios if x.correlations]
        self.joint = JointDraws(sources, max(pairs, default=0), count, seed)
        self._block: tuple[int, list[_Draw]] = -1, []

    @staticmethod
    def _sources(model: IPM, lead: Fit | None, only: Collection[Fit] | None) -> dict[str, Fit]:
        """By name, the fit that each rate is drawn from."""
        fits = {}
        for part in parts_in(model):
            fit = lead if lead and part.prefix in lead.rates else fit_of(part)
            if fit is not None and (only is None or fit in only):
                fits[part.prefix] = fit
        # A fit to counts has made up for any error in the rates that it took as known.
        held = {name for fit in fits.values() for name in fit.held}
        return {name: fit for name, fit in fits.items() if name not in held}

    @property
    def known(self) -> list[str]:
        """The rates that are the same at every draw, and the parameters that are."""
        names = []
        for scenario, fits in zip(self.scenarios, self._fits_of.values(), strict=True):
            names += [part.prefix for part in parts_in(scenario.model) if part.prefix not in fits]
            names += [key for key, change in scenario.changes.items() if change.kind == "fixed"]
        return list(dict.fromkeys(names))

    def require_fits(self) -> None:
        if not self.fits:
            raise ModelError(
                "The model has no rate from fit_rate, fit_transition or fit_joint, so nothing in "
                f"it is uncertain. Its rates are {listing(self.known)}. For numbers that are "
                "worked out from data, use the bootstrap."
            )

    def parameters(self) -> Parameters:
        """All the draws of one model's rates, with the changes that `IPM.replace` made."""
        blocks = [self.joint.block(i)[0] for i in range(-(-self.count // BLOCK))]
        values: Parameters = {}
        for pieces in zip(*blocks, strict=True):
            values |= {name: np.concatenate([x[name] for x in pieces]) for name in pieces[0]}
        return values | self.scenarios[0].applied_to(values)

    @property
    def drawn_rates(self) -> dict[str, Definition]:
        """Those of one model, at their estimates."""
        (fits,) = self._fits_of.values()
        return {name: fit.rates[name] for name, fit in fits.items()}

    def _split(self, draws: list[Parameters], spare: np.ndarray) -> list[_Draw]:
        rows = [_Draw({}, normals) for normals in spare]
        for fit, parameters in zip(self.fits, draws, strict=True):
            for row, values in zip(rows, each_draw(parameters), strict=True):
                row.by_fit[fit] = {name: numbers_from(x, values) for name, x in fit.rates.items()}
        return rows

    def _subject(self, draw: _Draw, groups: Iterable[Together | None]) -> Any:
        """What the analysis is given."""
        made = {}
        for scenario, group in zip(self.scenarios, groups, strict=False):
            fits = self._fits_of[scenario.model]
            numbers = {name: draw.by_fit[fit][name] for name, fit in fits.items()}
            made[scenario.model] = scenario.at(numbers, draw.spare, group)
        return _each(self._models, made.__getitem__)

    def at(self, normals: np.ndarray, number: Any = 0) -> Any:
        """The models, for one value of each standard normal behind a draw, and its number."""
        (draw,) = self._split(*self.joint.at(normals[None], [number]))
        return self._subject(draw, itertools.repeat(None))

    def _group(self, first: int, size: int) -> dict[int, Any]:
        """The models at some draws, which are solved together; or why one is not valid."""
        subjects, groups = {}, [Together() for _ in self.scenarios]
        for number in range(first, min(first + size, self.count)):
            block, place = divmod(number, BLOCK)
            if self._block[0] != block:
                self._block = block, self._split(*self.joint.block(block))
            try:
                subjects[number] = self._subject(self._block[1][place], groups)
            except ModelError as error:
                subjects[number] = error
        return subjects

    def outcomes(self, analysis: Callable[[Any], Any], numbers: Iterable[int]) -> Iterator[Outcome]:
        """In order. Errors that say nothing of the draw are raised, with a note of its number."""
        size = min(scenario.group_size for scenario in self.scenarios)
        for group, members in itertools.groupby(numbers, lambda number: number // size):
            subjects = self._group(group * size, size)
            for number in members:
                subject, result, failure = subjects.pop(number), None, None
                with held_warnings() as said, one_thread(), unchecked():
                    try:
                        if isinstance(subject, ModelError):
                            raise subject
                        result = analysis(subject)
                    except (ModelError, ConvergenceError) as error:
                        failure = error
                    except Exception as error:
                        error.add_note(self.place(number))
                        raise
                yield Outcome(number, result, failure, said)

    def place(self, number: int) -> str:
        row = self.fits[0].row_of(number, self.count)
        return f"This happened at draw {row}."
