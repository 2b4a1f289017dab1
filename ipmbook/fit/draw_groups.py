"""Runs an analysis on many draws of a model, a group at a time."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ipmbook._batch import Said, held_warnings
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.fit.scenario import Scenario
from ipmbook.linalg.threads import one_thread
from ipmbook.model.definition import Numbers
from ipmbook.model.risks import unchecked
from ipmbook.model.together import Together

Draw = dict[Any, Numbers]  # by rate


class Outcome(NamedTuple):
    number: int
    result: Any
    error: Exception | None
    said: Said


class Draws(ABC):
    """A draw's group depends only on its number, so any split of the work gives the same digits."""

    count: int
    scenarios: list[Scenario]

    @abstractmethod
    def drawn(self, numbers: range) -> Iterable[Draw]:
        """The numbers of the rates at each of these draws."""

    @abstractmethod
    def subject(self, draw: Draw, groups: dict[Scenario, Together]) -> Any:
        """What the analysis is given."""

    def _group(self, first: int, size: int) -> dict[int, Any]:
        numbers, subjects = range(first, min(first + size, self.count)), {}
        groups = {scenario: Together() for scenario in self.scenarios}
        for number, draw in zip(numbers, self.drawn(numbers), strict=True):
            try:
                subjects[number] = self.subject(draw, groups)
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
        return f"This happened at draw {number}."
