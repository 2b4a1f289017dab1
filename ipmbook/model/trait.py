"""A continuous state and its mesh."""

from dataclasses import dataclass

import numpy as np

from ipmbook._checks import finite, named, whole
from ipmbook._memory import fits_in_memory
from ipmbook.errors import ModelError

RESERVED = ("age", "stage", "N")


@dataclass(frozen=True)
class Trait:
    """A continuous state of an individual, such as log mass, cut into equal bins.

    Parameters
    ----------
    name : str
        What formulas call it.
    lower, upper : float
        Its limits. Put them beyond the sizes that individuals reach.
    bins : int
        The number of bins. A bin should be no wider than the smallest standard deviation of
        any transition.

    Examples
    --------
    >>> ipm.Trait("z", 0, 1, bins=4).midpoints
    array([0.125, 0.375, 0.625, 0.875])
    """

    name: str
    lower: float
    upper: float
    bins: int = 100

    def __post_init__(self) -> None:
        name = named(self.name, "A trait")
        if name in RESERVED:
            raise ModelError(f"{name!r} has its own meaning in formulas. Rename the trait.")
        lower = finite(self.lower, f"The lower limit of {name!r}")
        upper = finite(self.upper, f"The upper limit of {name!r}")
        if lower >= upper:
            raise ModelError(
                f"The lower limit of {name!r} ({lower:g}) must be below its upper limit "
                f"({upper:g}). Give them as Trait(name, lower, upper)."
            )
        bins = whole(self.bins, f"The number of bins of {name!r}", 1)
        fits_in_memory(float(bins) ** 2, f"A kernel on {bins:,} bins", "Use fewer bins.")
        self.__dict__.update(lower=lower, upper=upper, bins=bins)

    @property
    def width(self) -> float:
        """The width of a bin."""
        return (self.upper - self.lower) / self.bins

    @property
    def edges(self) -> np.ndarray:
        """The ``bins + 1`` boundaries of the bins."""
        return np.linspace(self.lower, self.upper, self.bins + 1)

    @property
    def midpoints(self) -> np.ndarray:
        """The centre of each bin."""
        return self.lower + (np.arange(self.bins) + 0.5) * self.width
