"""A continuous state and its mesh."""

from dataclasses import dataclass, field

import numpy as np

from ipmbook._checks import finite, named, whole
from ipmbook._memory import fits_in_memory
from ipmbook.errors import ModelError

RESERVED = ("age", "stage", "N")
_USUAL_BINS = 100


@dataclass(frozen=True, init=False)
class Trait:
    """A continuous state of an individual, such as log mass, cut into equal bins.

    Parameters
    ----------
    name : str
        What formulas call it.
    lower, upper : float
        Its limits. Put them beyond the sizes that individuals reach.
    bins : int, optional
        The number of bins. By default it is 100, and an `IPM` splits them if it needs finer ones,
        up to 2,000. So read the mesh from ``model.trait``. A number that is given is kept.

    Examples
    --------
    >>> ipm.Trait("z", 0, 1, bins=4).midpoints
    array([0.125, 0.375, 0.625, 0.875])
    """

    name: str
    lower: float
    upper: float
    bins: int
    _is_automatic: bool = field(init=False, repr=False, compare=False)  # A model may add bins.

    def __init__(self, name: str, lower: float, upper: float, bins: int | None = None) -> None:
        name = named(name, "A trait")
        if name in RESERVED:
            raise ModelError(f"{name!r} has its own meaning in formulas. Rename the trait.")
        lower = finite(lower, f"The lower limit of {name!r}")
        upper = finite(upper, f"The upper limit of {name!r}")
        if lower >= upper:
            raise ModelError(
                f"The lower limit of {name!r} ({lower:g}) must be below its upper limit "
                f"({upper:g}). Give them as Trait(name, lower, upper)."
            )
        count = _USUAL_BINS if bins is None else whole(bins, f"The number of bins of {name!r}", 1)
        fits_in_memory(float(count) ** 2, f"A kernel on {count:,} bins", "Use fewer bins.")
        vars(self).update(name=name, lower=lower, upper=upper, bins=count)
        vars(self).update(_is_automatic=bins is None)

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


def is_automatic(trait: Trait) -> bool:
    """Whether the number of bins was left to the model."""
    return trait._is_automatic


def with_bins(trait: Trait, bins: int) -> Trait:
    """The trait with another number of bins, which is still automatic if it was."""
    other = Trait(trait.name, trait.lower, trait.upper, bins)
    vars(other).update(_is_automatic=trait._is_automatic)
    return other
