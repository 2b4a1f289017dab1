"""Lifelong quality: individual random effects carried as a state of the model."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from ipmbook._checks import named, one_of, whole
from ipmbook._memory import fits_in_memory


@dataclass(frozen=True)
class Latent:
    """Makes the random effects of a grouping into a state that an individual keeps for life.

    Newborns draw their effects afresh, independently of their mothers, with the standard
    deviations and correlations among the model's parameters.

    Parameters
    ----------
    group : str
        The grouping in terms such as ``(1 | id)``.
    nodes : int
        The number of values for each effect. Two effects give ``nodes ** 2`` classes.
    rule : {"hermite", "quantiles"}
        Gauss-Hermite nodes keep the variance exactly. Equally likely quantiles lose a little of
        it: 4% with 30 nodes.

    Examples
    --------
    >>> survival = ipm.Rate("survival", "1 + (1 | id)", "bernoulli", [0.0], random={"id": 1.0})
    >>> frail = ipm.IPM(None, P=survival, F=0.5, latent=ipm.Latent("id", nodes=9))
    >>> round(ipm.growth_rate(frail), 3)
    1.089
    """

    group: str = "id"
    nodes: int = 9
    rule: str = "hermite"

    def __post_init__(self) -> None:
        named(self.group, "A latent state")
        one_of(self.rule, ["hermite", "quantiles"], "rule")
        self.__dict__["nodes"] = whole(self.nodes, "nodes", 1)

    def _grid(self, effects: int) -> tuple[np.ndarray, np.ndarray]:
        """Standard normal values (effects, classes), and the share born into each class."""
        classes = float(self.nodes) ** effects
        fits_in_memory(4 * effects * classes, f"{classes:,.0f} quality classes", "Use fewer nodes.")
        if self.rule == "hermite":
            points, weights = scipy.special.roots_hermitenorm(self.nodes)
        else:
            points = scipy.special.ndtri((np.arange(self.nodes) + 0.5) / self.nodes)
            weights = np.ones(self.nodes)
        index = np.indices([self.nodes] * effects).reshape(effects, -1)
        return points[index], (weights / weights.sum())[index].prod(0)
