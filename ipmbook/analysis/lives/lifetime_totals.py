r"""Expected totals over an individual's life.

An individual that starts in state :math:`j` and collects :math:`b_i` at each census in state
:math:`i` expects :math:`x_j` in all, where :math:`x = b + x P`, or :math:`x = b (I - P)^{-1}`.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ipmbook._memory import fits_in_memory
from ipmbook.errors import ConvergenceError
from ipmbook.linalg.eigen import Perron, class_radii
from ipmbook.linalg.operators import Dense, Operator

_IMMORTAL = 1 - 1e-11
_MOST_YEARS = 500


def _censuses_by_steps(P: Operator, cohort: np.ndarray) -> np.ndarray:
    total = cohort
    for _ in range(_MOST_YEARS):
        cohort = P.dot(cohort)
        total = total + cohort
        if not 1e-4 < cohort.sum() < 1e4:
            break
    return total


class DirectLifetime:
    """For a matrix. Totals are infinite only from states that can reach an immortal class."""

    def __init__(self, P: Dense) -> None:
        self._P = P.matrix
        self._factors: dict[bytes, Any] = {}  # for each set of states that a system has kept
        self.immortal = np.zeros(P.size, bool)
        if P.column_sums.max() >= _IMMORTAL:
            self.immortal = class_radii(self._P) >= _IMMORTAL
        self._is_mortal, self._every = not self.immortal.any(), np.ones(P.size, bool)

    def _leading_to(self, states: np.ndarray) -> np.ndarray:
        before = 0
        while before < (count := int(np.count_nonzero(states))) < len(states):
            before, states = count, states | (states @ self._P > 0)
        return states

    def _factored(self, keep: np.ndarray) -> Any:
        """SciPy's functions take longer to check a small system than LAPACK does to solve it."""
        if (key := keep.tobytes()) not in self._factors:
            system = np.negative(self._P if keep.all() else self._P[np.ix_(keep, keep)])
            system.flat[:: len(system) + 1] += 1
            self._factors[key] = dgetrf(system.T, overwrite_a=True)[:2]
        return self._factors[key]

    def _solved(self, keep: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        return np.asarray(dgetrs(*self._factored(keep), rewards.T)[0].T)

    def _solve(self, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Totals for each row of rewards, and the states from which some are infinite."""
        rewarded = self._leading_to(np.asarray(rewards.any(0)))
        infinite = self._leading_to(rewarded & self.immortal)
        keep = rewarded & ~infinite
        if keep.all():
            return self._solved(keep, rewards), infinite
        totals = np.zeros(rewards.shape)
        if keep.any():
            totals[:, keep] = self._solved(keep, rewards[:, keep])
        return totals, infinite

    def total(self, reward: np.ndarray) -> np.ndarray:
        if self._is_mortal and 0 < reward.min() <= reward.max() < np.inf:
            return self._solved(self._every, reward)
        endless = np.isinf(reward)
        totals, infinite = self._solve(np.where(endless, 0, reward)[None])
        return np.where(infinite | self._leading_to(endless), np.inf, totals[0])

    def censuses(self, cohort: np.ndarray) -> np.ndarray:
        """How often its members are counted in each state: within a time, if some never die."""
        if not self._is_mortal:
            return _censuses_by_steps(Dense(self._P), cohort)
        return np.asarray(dgetrs(*self._factored(self._every), cohort, trans=1)[0])

    def net_reproductive_rate(self, F: Operator) -> float:
        totals, infinite = self._solve(F.matrix)
        if F.matrix[infinite].any():
            return np.inf
        return Perron(Dense(np.maximum(totals, 0, out=totals))).root


class IterativeLifetime:
    """For a kernel that is never made dense. It does not tell which of its states are immortal."""

    def __init__(self, P: Operator) -> None:
        self._P = P
        self.immortal = np.zeros(P.size, bool)

    @cached_property
    def _undying(self) -> np.ndarray:
        """The structure of a cohort that never dwindles, or zeros if none is found."""
        if self._P.column_sums.max() >= _IMMORTAL:
            with suppress(ConvergenceError):
                if (perron := Perron(self._P)).root >= _IMMORTAL:
                    return perron.right
        return np.zeros(self._P.size)

    def _endless(self) -> np.ndarray:
        self.immortal = self._P.column_sums >= _IMMORTAL
        return np.full(self._P.size, np.inf)

    def total(self, reward: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import LinearOperator, gmres

        size = self._P.size
        if not reward.any():
            return np.zeros(size)
        if not np.isfinite(reward).all():
            return np.full(size, np.inf)
        if abs(reward @ self._undying) > 1e-9 * np.abs(reward).max():
            return self._endless()  # The solver would take all its steps to find no solution.
        what = f"Following lives through {size:,} states"
        fits_in_memory(510.0 * size, what, "Use fewer bins, ages or quality nodes.")
        system = LinearOperator((size, size), lambda x: x - self._P.rdot(x), dtype=float)
        # A model with ages needs a step for each age before the residual falls.
        totals = gmres(system, reward, rtol=1e-13, restart=min(size, 500), maxiter=4)[0]
        largest = np.abs(totals).max()
        is_solved = np.abs(system @ totals - reward).max() <= 1e-10 * largest
        # With survival above 1 the system can have a solution, but not a positive one.
        is_positive = reward.min() < 0 or totals.min() >= -1e-9 * largest
        if is_solved and is_positive and largest < np.abs(reward).max() / (1 - _IMMORTAL):
            return np.asarray(totals)
        if self._P.column_sums.max() < _IMMORTAL or Perron(self._P).root < _IMMORTAL:
            raise ConvergenceError(
                f"Lifetime totals did not converge over these {size:,} states. "
                "Give model.matrix(), which is solved directly."
            )
        return self._endless()

    def censuses(self, cohort: np.ndarray) -> np.ndarray:
        """About how often its members are counted in each state."""
        return _censuses_by_steps(self._P, cohort)

    def net_reproductive_rate(self, F: Operator) -> float:
        offspring = self.total(F.column_sums)
        if not offspring.any() or np.isinf(offspring).any():
            return float(offspring.max())

        def generation(rows: np.ndarray) -> np.ndarray:
            return np.array([self.total(row) for row in F.rdot(rows)])

        return Perron(Operator(F.size, generation, generation)).root


Lifetime = DirectLifetime | IterativeLifetime


def lifetime(P: Operator) -> Lifetime:
    P = P.quickest()
    return DirectLifetime(P) if isinstance(P, Dense) else IterativeLifetime(P)
