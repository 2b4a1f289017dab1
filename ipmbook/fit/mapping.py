"""An analysis at each draw of some models, here or on workers."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from ipmbook import errors
from ipmbook._batch import kinds_named, result_name
from ipmbook._progress import ticker
from ipmbook.fit.joint_draws import BLOCK
from ipmbook.fit.model_draws import ModelDraws, Outcome

_JOBS = 64  # about this many, however many workers there are


def _job(draws: ModelDraws, analysis: Any, case: tuple[Any, ...], _: Any) -> list[Any]:
    """Its outcomes as plain values, which a checkpoint can keep."""
    return [
        [
            result,
            error and [type(error).__name__, str(error)],
            {kind.__name__: text for kind, text in said.items()},
        ]
        for _, result, error, said in draws.outcomes(analysis, range(*case[:2]))
    ]


def _mark(draws: ModelDraws, analysis: Any) -> str:
    """Tells a checkpoint of this run from one of other draws, or another model or analysis."""
    import joblib

    code = getattr(analysis, "__code__", None)
    steps = code and (code.co_code, code.co_names, [x for x in code.co_consts if _is_plain(x)])
    text = repr((result_name(analysis), steps, [x.description for x in draws.scenarios]))
    ends = (draws.joint.block(number)[0] for number in (0, (draws.count - 1) // BLOCK))
    values = [x.tobytes() for block in ends for drawn in block for x in drawn.values()]
    return str(joblib.hash((text, values)))


def _is_plain(constant: Any) -> bool:
    return isinstance(constant, str | int | float | tuple)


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
    size, mark = -(-draws.count // _JOBS), _mark(draws, analysis)
    cases = [(i, min(i + size, draws.count), mark) for i in range(0, draws.count, size)]
    job = functools.partial(_job, draws, analysis)
    where = {"workers": workers, "client": client, "checkpoint": checkpoint}
    for done in each_outcome(job, cases, 0, "Groups of draws", **where):
        numbers = range(*cases[done["number"]][:2])
        if "result" not in done:  # It is run again here, where its error can be raised as it is.
            yield from draws.outcomes(analysis, numbers)
            continue
        for number, (result, error, said) in zip(numbers, done["result"], strict=True):
            error = error and getattr(errors, error[0], errors.ModelError)(error[1])
            yield Outcome(number, result, error, kinds_named(said))
