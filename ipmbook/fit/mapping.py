"""An analysis at each draw of some models, here or on workers."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from ipmbook import errors
from ipmbook._batch import kinds_named
from ipmbook._progress import ticker
from ipmbook.fit.model_draws import ModelDraws, Outcome

_JOBS = 64  # about this many, however many workers there are


def _job(draws: ModelDraws, analysis: Any, case: tuple[int, int], _: Any) -> list[Any]:
    """Its outcomes as plain values, which a checkpoint can keep."""
    return [
        [
            result,
            error and [type(error).__name__, str(error)],
            {kind.__name__: text for kind, text in said.items()},
        ]
        for _, result, error, said in draws.outcomes(analysis, range(*case))
    ]


def each_result(
    draws: ModelDraws,
    analysis: Callable[[Any], Any],
    workers: int | None,
    client: Any = None,
    checkpoint: Any = None,
) -> Iterator[Outcome]:
    """The outcome of each draw, as it is ready. The last three are as for `replicate`."""
    from ipmbook.replicates import each_outcome  # Its checkpoints can hold a posterior.

    if workers == 1 and client is None and checkpoint is None:
        with ticker("Draws", draws.count) as bar:
            for outcome in draws.outcomes(analysis, range(draws.count)):
                yield outcome
                bar.update()
        return
    size = -(-draws.count // _JOBS)
    cases = [(i, min(i + size, draws.count)) for i in range(0, draws.count, size)]
    job = functools.partial(_job, draws, analysis)
    where = {"workers": workers, "client": client, "checkpoint": checkpoint}
    for done in each_outcome(job, cases, 0, "Groups of draws", **where):
        numbers = range(*cases[done["number"]])
        if "result" not in done:  # It is run again here, where its error can be raised as it is.
            yield from draws.outcomes(analysis, numbers)
            continue
        for number, (result, error, said) in zip(numbers, done["result"], strict=True):
            error = error and getattr(errors, error[0], errors.ModelError)(error[1])
            yield Outcome(number, result, error, kinds_named(said))
