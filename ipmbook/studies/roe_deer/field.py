"""A simulated field study."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

import ipmbook as ipm
from ipmbook._checks import whole
from ipmbook.errors import DataError
from ipmbook.studies.roe_deer.model import life_cycle

#: The paper's numbers of records and of females. Twinning is seen wherever fertility is a success.
SAMPLES = {
    "survival": (398, 99),
    "fertility": (805, 233),
    "growth": (488, 233),
    "inheritance": (109, 64),
}
_SETTLING_YEARS = 12


def _sample(
    rows: pd.DataFrame, records: int, females: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Whether a record is kept never depends on its outcome, which would bias survival."""
    order = rng.permutation(rows.id.unique())
    enough = rows.id.value_counts()[order].cumsum().searchsorted(records) + 1
    if max(females, enough) > len(order):
        raise DataError(f"The population is too small for {records} records of {females} females.")
    rows = rows[rows.id.isin(order[: max(females, enough)])]
    first, later = rows[~rows.id.duplicated()], rows[rows.id.duplicated()]
    return pd.concat([first, later.sample(records - len(first), random_state=rng)]).sort_index()


def field_study(
    model: ipm.IPM,
    seed: int | np.random.Generator | None = None,
    *,
    years: int = 35,
    females: int = 250,
    samples: Mapping[str, tuple[int, int]] | None = SAMPLES,
) -> dict[str, pd.DataFrame]:
    """Synthetic records for each rate: ``id``, ``year``, ``age``, ``z`` and the outcome.

    The outcome has the rate's name. Each female keeps her individual effects for life. Fawns are
    removed to hold the population near `females`. With ``samples=None`` every record is kept. If
    the females of a sample have too few records, more females are added.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import roe_deer

        tables = roe_deer.field_study(roe_deer.calibrate(), seed=1)
        len(tables["survival"])  # 398, as in the paper
    """
    rng, rates = np.random.default_rng(seed), model.rates
    left = ipm.Rate("left", lambda N: np.minimum(1, (0.9 * females / N) ** 4))
    managed = life_cycle(
        rates | {"inheritance": left * rates["inheritance"]}, latent=ipm.Latent("id", 1)
    )
    states = ipm.stable_structure(model).reset_index(name="share")
    founders = states.sample(
        whole(females, "females", 1), replace=True, weights="share", random_state=rng
    )
    length = whole(years, "years", 2) + _SETTLING_YEARS
    census = ipm.simulate(
        managed, founders, length, rng, environment=ipm.Environment.random_effects()
    )
    census = census[census.year >= _SETTLING_YEARS]

    def records(rows: pd.DataFrame, rate: str) -> pd.DataFrame:
        return rows.dropna(subset=rate)[["id", "year", "age", "z", rate]]

    tables = {rate: records(census, rate) for rate in SAMPLES}
    for rate, sizes in (samples or {}).items():
        tables[rate] = _sample(tables[rate], *sizes, rng)
    return tables | {"twinning": records(census.loc[tables["fertility"].index], "twinning")}
