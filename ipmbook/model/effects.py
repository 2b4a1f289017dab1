"""The joint distribution of a group's random effects, across all the rates that have them.

An effect is labelled ``growth.year`` (an intercept) or ``growth.year.z`` (a slope). Its standard
deviation is the parameter ``growth.year.sd``, and a correlation is ``cor(first, second)``. Effects
are made from independent standard normal values, so derivatives reach those parameters. Where
``growth.year`` is a coefficient, the effect is ``growth.year.Intercept``, with the same parameters.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.linalg.arrays import Array, namespace

_RIDGE = 1e-12  # lets a correlation of exactly 1 or -1 have a Cholesky factor
_AT = " @ "


def level_label(label: str, level: Mapping[str, Any]) -> str:
    """Of the effect of ``year:age`` at one age. It has the parameters of `label`."""
    return label + "".join(f"{_AT}{name}={value}" for name, value in level.items())


def without_level(label: str) -> str:
    return label.partition(_AT)[0]


def short_label(label: str) -> str:
    return without_level(label).removesuffix(".Intercept")


def sd_name(label: str) -> str:
    return f"{short_label(label)}.sd"


def correlation_name(first: str, second: str) -> str:
    return "cor({}, {})".format(*sorted(map(short_label, [first, second])))


def standard_name(label: str) -> str:
    """The variable that holds the standard normal value behind an effect."""
    return f"{label} (standard)"


def averaged_name(label: str) -> str:
    """The key of an effect's column, among a rate's inputs, if the rate is averaged over it."""
    return f"{label} (averaged)"


def _correlations(labels: Sequence[str], parameters: Mapping[str, float]) -> np.ndarray:
    rows = [
        [1.0 if a == b else parameters.get(correlation_name(a, b), 0.0) for b in labels]
        for a in labels
    ]
    return np.array(rows)


def covariance_of(labels: Sequence[str], parameters: Mapping[str, float]) -> np.ndarray:
    sds = [parameters[sd_name(label)] for label in labels]
    return np.asarray(np.outer(sds, sds) * _correlations(labels, parameters))


def variance_of_sum(columns: Mapping[str, Array], values: Mapping[str, Array]) -> Array:
    """Of what the effects add to a linear predictor, given the column that each multiplies."""
    scaled = {label: values[sd_name(label)] * column for label, column in columns.items()}
    variance = sum(x * x for x in scaled.values())
    for a, b in itertools.combinations(scaled, 2):
        variance = variance + 2 * values.get(correlation_name(a, b), 0.0) * scaled[a] * scaled[b]
    return variance


def check_correlations(labels: Sequence[str], parameters: Mapping[str, float]) -> None:
    if np.linalg.eigvalsh(_correlations(labels, parameters))[0] < -_RIDGE / 2:
        raise ModelError(
            f"No distribution has the correlations given among {', '.join(labels)}. Each must be "
            "between -1 and 1, and together they must form a positive semi-definite matrix."
        )


def effects_from(labels: Sequence[str], values: Mapping[str, Array]) -> dict[str, Array]:
    """Each effect, from the parameters and the standard normal values in `values`."""
    # Cholesky's recurrence, written out: it takes arrays of correlations, and under JAX a call to
    # LAPACK would cost more than all the rest.
    factor: list[list[Array]] = []
    effects = {}
    for i, label in enumerate(labels):
        row: list[Array] = []
        for j in range(i):
            known = sum(a * b for a, b in zip(row, factor[j], strict=False))
            row.append((values.get(correlation_name(label, labels[j]), 0.0) - known) / factor[j][j])
        rest = 1 + _RIDGE - sum(x * x for x in row)
        factor.append([*row, namespace(rest).sqrt(rest)])
        mixed = sum(x * values[standard_name(labels[j])] for j, x in enumerate(factor[i]))
        effects[label] = values[sd_name(label)] * mixed
    return effects


def covariance_parameters(terms: Sequence[tuple[Sequence[str], np.ndarray]]) -> dict[str, float]:
    """Labelled covariance matrices as named sds and correlations. Those of one effect add up."""
    total: dict[tuple[str, str], float] = {}
    for labels, covariance in terms:
        own = [(i, i) for i in range(len(labels))]
        for i, j in [*own, *itertools.combinations(range(len(labels)), 2)]:
            first, second = sorted([labels[i], labels[j]])
            total[first, second] = total.get((first, second), 0.0) + covariance[i, j]
    parameters = {}
    for (a, b), value in total.items():
        both = np.sqrt(total[a, a] * total[b, b])
        if a == b:
            parameters[sd_name(a)] = float(np.sqrt(value))
        else:
            parameters[correlation_name(a, b)] = float(np.clip(value / both, -1, 1) if both else 0)
    return parameters
