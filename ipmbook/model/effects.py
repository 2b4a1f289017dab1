"""The joint distribution of a group's random effects, across all the rates that have them.

An effect is labelled ``growth.year`` (an intercept) or ``growth.year.z`` (a slope). Its standard
deviation is the parameter ``growth.year.sd``, and a correlation is ``cor(first, second)``. Effects
are made from independent standard normal values, so derivatives reach those parameters.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.model.arrays import Array, namespace

_RIDGE = 1e-12  # lets a correlation of exactly 1 or -1 have a Cholesky factor


def correlation_name(first: str, second: str) -> str:
    return "cor({}, {})".format(*sorted([first, second]))


def standard_name(label: str) -> str:
    """The variable that holds the standard normal value behind an effect."""
    return f"{label} (standard)"


def correlation_matrix(labels: Sequence[str], parameters: Mapping[str, Array]) -> Array:
    rows = [
        [1.0 if a == b else parameters.get(correlation_name(a, b), 0.0) for b in labels]
        for a in labels
    ]
    return namespace(*itertools.chain(*rows)).array(rows)


def check_correlations(labels: Sequence[str], parameters: Mapping[str, float]) -> None:
    if np.linalg.eigvalsh(correlation_matrix(labels, parameters))[0] < -_RIDGE / 2:
        raise ModelError(
            f"No distribution has the correlations given among {', '.join(labels)}. Each must be "
            "between -1 and 1, and together they must form a positive semi-definite matrix."
        )


def effects_from(labels: Sequence[str], values: Mapping[str, Array]) -> dict[str, Array]:
    """Each effect, from the parameters and the standard normal values in `values`."""
    matrix = correlation_matrix(labels, values)
    factor = namespace(matrix).linalg.cholesky(matrix + _RIDGE * np.eye(len(labels)))
    return {
        label: values[f"{label}.sd"]
        * sum(factor[i, j] * values[standard_name(labels[j])] for j in range(i + 1))
        for i, label in enumerate(labels)
    }


def covariance_parameters(labels: Sequence[str], covariance: np.ndarray) -> dict[str, float]:
    """A covariance matrix as named standard deviations and correlations."""
    sd = np.sqrt(np.diag(covariance))
    parameters = {f"{label}.sd": float(value) for label, value in zip(labels, sd, strict=True)}
    for i, j in itertools.combinations(range(len(labels)), 2):
        value = covariance[i, j] / (sd[i] * sd[j]) if sd[i] * sd[j] > 0 else 0.0
        parameters[correlation_name(labels[i], labels[j])] = float(np.clip(value, -1, 1))
    return parameters
