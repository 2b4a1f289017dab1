"""An analysis at each draw of a posterior, here or on workers."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._batch import Said, kinds_named, result_name
from ipmbook._progress import ticker
from ipmbook.fit.bayes.forms import Form
from ipmbook.fit.draw_groups import Draw, Draws
from ipmbook.fit.scenario import Scenario
from ipmbook.model.ipm import IPM
from ipmbook.model.together import Together

_JOBS = 64  # about this many, however many workers there are


class PosteriorDraws(Draws):
    def __init__(
        self,
        scenario: Scenario,
        forms: Mapping[str, Form],
        values: Mapping[str, np.ndarray],
        index: pd.Index,
    ) -> None:
        self.scenarios, self.count, self._forms, self._index = [scenario], len(index), forms, index
        self._values = {x: values[x][index] for form in forms.values() for x in form.names}

    def drawn(self, numbers: range) -> Iterator[Draw]:
        own = {name: x[numbers.start : numbers.stop] for name, x in self._values.items()}
        for row in zip(*(x.tolist() if x.ndim == 1 else x for x in own.values()), strict=True):
            values = dict(zip(own, row, strict=True))
            yield {name: form.numbers(values) for name, form in self._forms.items()}

    def subject(self, draw: Draw, groups: dict[Scenario, Together]) -> IPM:
        return self.scenarios[0].at(draw, groups[self.scenarios[0]])

    def place(self, number: int) -> str:
        return f"This happened at posterior draw {self._index[number]}."

    def results(
        self, analysis: Callable[[IPM], Any], numbers: Iterable[int]
    ) -> Iterator[tuple[Any, Said]]:
        for number, result, error, said in self.outcomes(analysis, numbers):
            if error is not None:
                error.add_note(self.place(number))
                raise error
            yield result, said

    def _job(self, analysis: Callable[[IPM], Any], case: tuple[Any, ...], _: Any) -> list[Any]:
        each = self.results(analysis, range(*case[:2]))
        return [[x, {kind.__name__: text for kind, text in said.items()}] for x, said in each]

    def _mark(self, analysis: Callable[[IPM], Any]) -> str:
        """Tells a checkpoint of this run from one of another posterior, model or analysis."""
        import joblib

        code = getattr(analysis, "__code__", None)
        steps = code and (code.co_code, code.co_names, [x for x in code.co_consts if _is_plain(x)])
        text = repr((result_name(analysis), steps, self.scenarios[0].description))
        return str(joblib.hash((text, [x.tobytes() for x in self._values.values()])))

    def mapped(self, analysis: Callable[[IPM], Any], **where: Any) -> list[tuple[Any, Said]]:
        """`where` has the options of `replicate`."""
        from ipmbook.replicates import each_outcome  # Its checkpoints can hold a posterior.

        found: dict[int, list[tuple[Any, Said]]] = {}
        if where == {"workers": 1, "client": None, "checkpoint": None}:
            with ticker("Draws", self.count) as bar:
                for number, pair in enumerate(self.results(analysis, range(self.count))):
                    found[number] = [pair]
                    bar.update()
        else:
            size, mark = -(-self.count // _JOBS), self._mark(analysis)
            cases = [(i, min(i + size, self.count), mark) for i in range(0, self.count, size)]
            job = functools.partial(self._job, analysis)
            for done in each_outcome(job, cases, 0, "Groups of draws", **where):
                # A job that failed is run again here, where its error can be raised as it is.
                own = done["result"] if "result" in done else job(cases[done["number"]], None)
                found[done["number"]] = [(x, kinds_named(said)) for x, said in own]
        return [pair for number in sorted(found) for pair in found[number]]


def _is_plain(constant: Any) -> bool:
    return isinstance(constant, str | int | float | tuple)
