"""Matrix population models: :math:`n_{t+1} = (P + F) \\, n_t`."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipmbook._checks import listing
from ipmbook._frozen import Frozen
from ipmbook._memory import fits_in_memory
from ipmbook.errors import ModelError, SurvivalWarning, _warn
from ipmbook.linalg.arrays import read_only
from ipmbook.linalg.operators import Dense
from ipmbook.model.core import Core
from ipmbook.model.kernels import Kernels, Undivided, undivided
from ipmbook.model.states import describe_state
from ipmbook.model.tables import in_order_of

_ROUNDING = 0.02  # by which published entries may carry a column's sum past 1


class MatrixModel(Frozen):
    """A population in discrete stages. Columns are where individuals come from.

    Parameters
    ----------
    P : array or DataFrame
        Survival and movement between stages. A column that sums to more than 1.02, which
        is more than rounding explains, gives a warning.
    F : array or DataFrame, optional
        All reproduction, clonal too. Without it, `P` is the whole matrix. Such a model has a growth
        rate, a structure, sensitivities and transients, but no life histories.
    stages : list, optional
        The names of the stages, in the order of the rows. DataFrames bring their own.

    Attributes
    ----------
    P : ndarray
    F : ndarray
    K : ndarray
        The sum of the two matrices. All three are read-only.
    states : Index
        The labels of the stages.

    Examples
    --------
    >>> plant = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], ["seed", "adult"])
    >>> ipm.stable_structure(plant).round(4).to_dict()
    {'seed': 0.6096, 'adult': 0.3904}
    """

    P: np.ndarray
    F: np.ndarray
    states: pd.Index
    _undivided: str | None = None  # why it has only K
    _made_from: Core | None = None  # the IPM, whose rates say who breeds

    def __init__(
        self, P: Any, F: Any = None, stages: Sequence[Hashable] | pd.Index | None = None
    ) -> None:
        given = {"K": P} if F is None else {"P": P, "F": F}
        tables = [matrix for matrix in given.values() if isinstance(matrix, pd.DataFrame)]
        labels = [t.columns for t in tables if not t.columns.identical(pd.RangeIndex(t.shape[1]))]
        if stages is None and labels:
            stages = labels[0]
        matrices = {name: _square(name, matrix, stages) for name, matrix in given.items()}
        size, *other = map(len, matrices.values())
        if other not in ([], [size]):
            raise ModelError(f"P has {size} stages and F has {other[0]}. They must be the same.")
        states = pd.Index(range(size) if stages is None else stages)
        states = stages if isinstance(stages, pd.MultiIndex) else states
        if len(states) != size or not states.is_unique:
            raise ModelError(f"stages must name the {size} stages, each once: {listing(states)}.")
        if states.names == [None]:
            states = states.rename("stage")
        for name, matrix in matrices.items():
            for row, column in np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))[:1]:
                entry = matrix[row, column]
                raise ModelError(
                    f"{name}[{row}, {column}], from {describe_state(states, column)} to "
                    f"{describe_state(states, row)}, is "
                    f"{'missing (NaN)' if np.isnan(entry) else f'{entry:g}'}. Every entry must be "
                    "finite and not negative; write 0 where there is no such transition."
                )
        self._set(**matrices, states=states)
        if F is None:
            self._set(_undivided="only the whole matrix was given")
        else:
            _warn_of_survival(self.P.sum(0), states)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("P", "F") and self._undivided:
                raise undivided(self._undivided)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @cached_property
    def K(self) -> np.ndarray:
        return read_only(self.P + self.F)

    @cached_property
    def _kernels(self) -> Kernels:
        if self._undivided:
            return Undivided(Dense(self.K), self._undivided)
        source = self._made_from.kernels if self._made_from else None
        return Kernels(Dense(self.P), Dense(self.F), source)

    def matrix(self) -> "MatrixModel":
        """The model itself, so that code can treat it like an `IPM`.

        Examples
        --------
        >>> plant = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], ["seed", "adult"])
        >>> plant.matrix().K
        array([[0. , 2. ],
               [0.5, 0.5]])
        """
        return self

    def then(self, later: Any) -> "MatrixModel":
        """The year in which this season is followed by `later`, with the census before this one.

        ``breeding.then(winter)`` has its census before breeding, and ``winter.then(breeding)``
        after. They have the same growth rate. Whoever is born in either season, and is alive at the
        end, is in F.

        Examples
        --------
        >>> breeding = ipm.MatrixModel(P=[[0.9]], F=[[1.1]])
        >>> winter = ipm.MatrixModel(P=[[0.6]], F=[[0]])
        >>> year = breeding.then(winter)
        >>> year.P.round(2), year.F.round(2)
        (array([[0.54]]), array([[0.66]]))
        """
        if not isinstance(later, Frozen) or not hasattr(later, "then"):
            raise ModelError(f"A season is an IPM or a MatrixModel, not {type(later).__name__}.")
        later = later.matrix()  # type: ignore[attr-defined]
        if not self.states.equals(later.states):
            raise ModelError("Both seasons need the same stages, in the same order, and one mesh.")
        if "age" in self.states.names:
            raise ModelError(
                "Each season of a model with ages would add a year. Write the ages as stages."
            )
        if why := self._undivided or later._undivided:
            return whole_matrix(later.K @ self.K, self.states, why)
        fits_in_memory(5.0 * len(self.K) ** 2, "A product of two seasons", "Use fewer bins.")
        P, F = later.P @ self.P, later.P @ self.F + later.F @ self.K
        return object.__new__(MatrixModel)._set(P=read_only(P), F=read_only(F), states=self.states)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, suppress=True, threshold=100):
            parts = f"K =\n{self.K}" if self._undivided else f"P =\n{self.P}\nF =\n{self.F}"
            return f"MatrixModel with {len(self.states)} states\n{parts}"


def _warn_of_survival(survival: np.ndarray, index: pd.Index) -> None:
    over = np.flatnonzero(survival > 1 + _ROUNDING)
    if over.size:
        worst = int(np.argmax(survival))
        others = f" (and above 1 in {over.size - 1} more)" if over.size > 1 else ""
        _warn(
            f"Survival is {survival[worst]:.6g} in {describe_state(index, worst)}{others}. A "
            "column of P cannot sum to more than 1: move reproduction, clonal too, into F.",
            SurvivalWarning,
        )


def whole_matrix(K: Any, stages: Any, why: str) -> MatrixModel:
    """A model that has only K, with the reason that it gives when asked for P or F."""
    return MatrixModel(K, stages=stages)._set(_undivided=why)


def _square(name: str, given: Any, stages: Any) -> np.ndarray:
    if isinstance(given, pd.DataFrame):
        # A labelled table is read by its labels, whatever order its rows and columns are in.
        if (
            stages is None
            and given.index.dtype.kind == "i"
            and given.index.isin(given.columns).all()
        ):
            stages = given.columns
        for axis in (0, 1) if stages is not None else ():
            labels = stages if isinstance(stages, pd.Index) else pd.Index(stages)
            given = in_order_of(given, labels, name, axis)
        given = given.astype(object).where(given.notna(), np.nan)
    elif sparse.issparse(given):
        fits_in_memory(
            3.0 * np.prod(given.shape), f"The sparse {name}, in full,", "Use fewer stages."
        )
        given = given.toarray()
    elif np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), np.nan)
    fits_in_memory(2.0 * getattr(given, "size", 0), f"A copy of {name}", "Use fewer stages.")
    try:
        matrix = read_only(given)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a square array of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ModelError(f"{name} must be a square matrix, but has the shape {matrix.shape}.")
    return matrix
