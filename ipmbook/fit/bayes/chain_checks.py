"""Whether Markov chains have converged, by rank-normalised R-hat and effective sample sizes."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ipmbook.errors import FitWarning, _warn
from ipmbook.fit.bayes.libraries import array_stats

FULL_LENGTH = 1000  # draws in each chain, by default
MOST_R_HAT = 1.02
LEAST_ESS = 300
MOST_DIVERGING = 0.001  # of the draws
_MANY_DIVERGING = 0.05


class ChainChecks:
    """Of some quantities, each by chain and draw, and of the steps that diverged."""

    def __init__(
        self, values: Mapping[str, np.ndarray], divergences: int, shape: tuple[int, ...]
    ) -> None:
        """`shape` is that of the chains, of which the values may be only a part."""
        self._values, self._length, self._divergences = values, shape[1], divergences
        self._diverging = divergences / np.prod(shape)

    @cached_property
    def table(self) -> pd.DataFrame:
        stats, rows = array_stats(), {}
        for name, chains in self._values.items():
            with np.errstate(all="ignore"):  # A chain that never moved has none.
                tail = stats.ess(chains, method="tail", prob=(0.05, 0.95))
                rows[name] = stats.rhat(chains), stats.ess(chains), tail
        return pd.DataFrame.from_dict(rows, "index", float, ["r_hat", "ess", "ess_tail"])

    @property
    def _r_hat(self) -> pd.Series:
        return self.table["r_hat"].fillna(np.inf)

    @property
    def diverges(self) -> bool:
        return bool(self._diverging > MOST_DIVERGING)

    @property
    def problems(self) -> list[str]:
        r_hat, ess, problems = self._r_hat, self.table["ess"].fillna(0), []
        if r_hat.max() > MOST_R_HAT:
            problems.append(
                f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()!r}."
            )
        if ess.min() < LEAST_ESS:
            problems.append(
                f"The effective sample size is only {ess.min():.0f} for {ess.idxmin()!r}."
            )
        if problems:
            problems[-1] += " Raise draws."
        if self.diverges:
            problems.append(
                f"There were {self._divergences} divergences. Raise target_accept, or give firmer "
                "priors."
            )
        return problems

    @property
    def is_far_off(self) -> bool:
        """Whether more is wrong than the shortness of the chains could explain."""
        are_apart = self._r_hat.max() > 1.1 + 20 / self._length
        return bool(are_apart or self._diverging > _MANY_DIVERGING)

    @property
    def has_failed(self) -> bool:
        """To ask for short chains is to accept Monte Carlo error, so they fail only grossly."""
        return bool(self.problems) if self._length >= FULL_LENGTH else self.is_far_off

    def warn_of_error(self) -> None:
        """For chains that have not failed."""
        if problems := " ".join(self.problems):
            _warn(f"These short chains leave Monte Carlo error. {problems}", FitWarning)
