"""The errors and warnings that ipmbook raises, for catching or filtering by kind."""

import contextlib
import functools
import os
import sys
import warnings
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple

__all__ = [
    "ConvergenceError",
    "DataError",
    "EvictionWarning",
    "FitWarning",
    "InputWarning",
    "IpmbookWarning",
    "MeshWarning",
    "ModelError",
    "ReadWarning",
    "ReplicateWarning",
    "SeparationError",
    "SurvivalWarning",
    "SyntheticDataWarning",
    "TooLargeError",
    "UndefinedWarning",
]


class ModelError(ValueError):
    """A model, or a request made of it, does not make sense as written.

    Examples
    --------
    >>> ipm.MatrixModel(P=[[0, 0], [0.5, 0.5]], F=[[2]])
    Traceback (most recent call last):
        ...
    ipmbook.errors.ModelError: P has 2 stages and F has 1. They must be the same.
    """


class TooLargeError(ModelError, MemoryError):
    """The computation would not fit in memory, and was not started.

    Examples
    --------
    >>> weather = ipm.Environment.normal({"rain": (600, 100)})
    >>> weather.sample(years=10**15)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    ipmbook.errors.TooLargeError: 1,000,000,000,000,000 years needs about ... Use fewer years.
    """


class DataError(ValueError):
    """A table or file cannot be used as asked.

    Examples
    --------
    >>> ipm.fit_rate("survived ~ size", {"survived": [0, 1], "z": [1, 2]}, "bernoulli")
    Traceback (most recent call last):
        ...
    ipmbook.errors.DataError: 'survived ~ size' needs the variable 'size', but the table has the
    columns 'survived', 'z'.
    """


class SeparationError(DataError):
    """The predictors tell some outcomes apart perfectly, so an estimate is infinite.

    Examples
    --------
    All the small animals die, and all the large ones live.

    >>> ewes = {"z": [1, 2, 3, 4], "survived": [0, 0, 1, 1]}
    >>> ipm.fit_rate("survived ~ z", ewes, family="bernoulli")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    ipmbook.errors.SeparationError: Perfect separation in 'survived ~ z': ... method='firth', ...
    >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli", method="firth")
    """


class ConvergenceError(RuntimeError):
    """An iteration, or a Markov chain, ended without an answer that passes its own check.

    Examples
    --------
    One plant cannot give both the mean and the spread of its site.

    >>> plants = {"site": ["a", "a", "a", "a", "b"], "z_next": [2.1, 2.6, 2.3, 2.9, 3.4]}
    >>> ipm.fit_transition("z_next ~ site", plants, sd="site")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    ipmbook.errors.ConvergenceError: The fit of 'z_next ~ site' did not converge. ...
    """


class IpmbookWarning(UserWarning):
    """The base of every warning here.

    Examples
    --------
    A warning does not stop a program. One filter silences them all; with ``action="error"``, as in
    the examples of the other warnings, it raises them as errors.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ipm.errors.IpmbookWarning):
    ...     model = ipm.MatrixModel(P=[[1.2]], F=[[0.5]])  # Survival is above 1.
    """


class MeshWarning(IpmbookWarning):
    """The bins that were given are too few: a finer mesh would change the answer.

    Examples
    --------
    >>> import warnings
    >>> growth = ipm.Transition("growth", "z", coef=[0.9, 0.5], sd=0.1)
    >>> model = ipm.IPM(ipm.Trait("z", 0, 4, bins=8), P=0.7 * growth, F=0.4 * growth)
    >>> with warnings.catch_warnings(action="error", category=ipm.errors.MeshWarning):
    ...     ipm.stable_means(model)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    ipmbook.errors.MeshWarning: The 8 bins of 'z' are too few for 'growth': on a finer mesh ...
    """


class EvictionWarning(IpmbookWarning):
    """Wider limits would change the answer of a model from PADRINO, or from an older saved file.

    Its own limits and rule of eviction are kept. For a model of your own, this is an error until
    you widen the limits or give ``eviction=``.

    Examples
    --------
    >>> import warnings
    >>> herb = ipm.read_padrino(ipm.datasets.file("padrino", source="synthetic"))[0]
    >>> with warnings.catch_warnings(action="error", category=ipm.errors.EvictionWarning):
    ...     ipm.growth_rate(herb.remesh(ipm.Trait("size", -1, 2)))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    ipmbook.errors.EvictionWarning: 'g' evicts individuals past the upper limit of 'size': ...
    """


class SurvivalWarning(IpmbookWarning):
    """A state's survival is above 1, by more than rounding explains.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ipm.errors.SurvivalWarning):
    ...     ipm.MatrixModel(P=[[0.6, 0], [0.5, 0.8]], F=[[0, 2], [0, 0]])
    Traceback (most recent call last):
        ...
    ipmbook.errors.SurvivalWarning: Survival is 1.1 in stage 0. A column of P cannot sum to more
    than 1: move reproduction, clonal too, into F.
    """


class UndefinedWarning(IpmbookWarning):
    """A quantity is infinite, not unique or has no value for this model.

    Examples
    --------
    Nobody dies, so life expectancy is infinite.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ipm.errors.UndefinedWarning):
    ...     ipm.life_history(ipm.MatrixModel(P=[[1.0]], F=[[0.1]]), metrics=["life_expectancy"])
    Traceback (most recent call last):
        ...
    ipmbook.errors.UndefinedWarning: Infinite or undefined: life_expectancy (stage 0 is immortal,
    with survival of 1 or more).
    """


class FitWarning(IpmbookWarning):
    """A fit has an answer, but one that needs care.

    Examples
    --------
    The years do not differ at all.

    >>> import warnings
    >>> ewes = {"year": [2001, 2002, 2003, 2004, 2005] * 4, "survived": [0] * 10 + [1] * 10}
    >>> with warnings.catch_warnings(action="error", category=ipm.errors.FitWarning):
    ...     ipm.fit_rate("survived ~ 1 + (1 | year)", ewes, family="bernoulli")
    Traceback (most recent call last):
        ...
    ipmbook.errors.FitWarning: In 'survived ~ 1 + (1 | year)' the variance among levels of 'year' is
    estimated at zero: they differ no more than chance would make them. The fit is that of the model
    without the term.
    """


class InputWarning(IpmbookWarning):
    """Input was read in the usual way, but is often meant otherwise.

    Examples
    --------
    >>> import warnings
    >>> plots = {"y": [1, 3, 2, 5, 4, 7], "z": [1, 2, 3, 1, 2, 3], "w": [2, 1, 4, 3, 6, 5]}
    >>> plots["site"] = ["a", "a", "a", "b", "b", "b"]
    >>> with warnings.catch_warnings(action="error", category=ipm.errors.InputWarning):
    ...     ipm.fit_rate("y ~ z:w + z:site", plots, "normal")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    ipmbook.errors.InputWarning: In 'y ~ z:w + z:site', 'z:site' is zero at the first level ...
    """


class ReadWarning(IpmbookWarning):
    r"""A file was read, but in a way that is worth checking.

    Examples
    --------
    >>> import pathlib, tempfile, warnings
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "plants.csv")
    ...     _ = path.write_text("id,size\n1,2.5\n2,3.1\n3,lost\n4,4.0\n")
    ...     with warnings.catch_warnings(action="error", category=ipm.errors.ReadWarning):
    ...         ipm.read_census(path)
    Traceback (most recent call last):
        ...
    ipmbook.errors.ReadWarning: 'size' has numbers but was kept as text, because of 'lost' in line
    4. Correct that, list it in missing=, or list the column in text=.
    """


class ReplicateWarning(IpmbookWarning):
    """Some replicates raised an error, and have no result.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ipm.errors.ReplicateWarning):
    ...     ipm.replicate(lambda area, rng: 100 / area, [4, 0, 5], seed=1, workers=1)
    Traceback (most recent call last):
        ...
    ipmbook.errors.ReplicateWarning: 1 of 3 replicates failed (1). The first: ZeroDivisionError:
    division by zero
    """


class SyntheticDataWarning(IpmbookWarning):
    """With ``source="auto"``, a synthetic stand-in was returned because the real file is absent.

    Examples
    --------
    Until `ipmbook.datasets.download` has fetched the file:

    .. code-block:: python

        ewes = ipm.datasets.sheep(source="auto")  # gives the stand-in, and this warning
        ewes = ipm.datasets.sheep(source="synthetic")  # gives the stand-in without one
    """


class _Recording(NamedTuple):
    """A block of `_batch.recorded_warnings`."""

    caught: list[Warning]
    outer_filters: list[Any]

    def is_filtered_inside(self, message: str, category: type[Warning]) -> bool:
        """Whether code within the block has set a filter of its own for this warning."""
        for entry in list(warnings.filters):
            _, pattern, kind, _, _ = entry
            is_match = issubclass(category, kind) and (pattern is None or pattern.match(message))
            if is_match and not any(entry is outer for outer in self.outer_filters):
                return True
        return False


_recording: ContextVar[_Recording | None] = ContextVar("recording", default=None)


def _warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's line however deep in the package this is."""
    recording = _recording.get()
    if recording is not None and not recording.is_filtered_inside(message, category):
        recording.caught.append(category(message))
        return
    # The last two stand between the frames of a cached property, and of a context manager.
    inside = (os.path.dirname(__file__) + os.sep, functools.__file__, contextlib.__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
