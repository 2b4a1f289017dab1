"""A crossed and nested Bernoulli model at two sizes, beside glmmTMB. Needs R with glmmTMB."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import peak_megabytes, report, seconds
from scipy.special import expit

import ipmbook as ipm

FORMULA = "s ~ z + (z | year) + (1 | id) + (1 | plot)"
YEARS, REPEATS = 25, 3


def census(rows: int) -> pd.DataFrame:
    """Four consecutive years of each plant, and 25 plants in a plot."""
    rng, plant = np.random.default_rng(1), np.arange(rows) // 4
    year = rng.integers(YEARS - 3, size=rows // 4)[plant] + np.arange(rows) % 4
    z, (level, slope) = rng.normal(size=rows), rng.normal(0, [0.5, 0.3], (YEARS, 2))[year].T
    own = rng.normal(0, 0.6, rows // 4)[plant] + rng.normal(0, 0.4, rows // 100)[plant // 25]
    s = rng.random(rows) < expit(0.5 + level + (0.8 + slope) * z + own)
    return pd.DataFrame({"s": 1 * s, "z": z, "year": year, "id": plant, "plot": plant // 25})


def compare(rows: int) -> tuple[float, float]:
    table = census(rows)

    def fit() -> ipm.Fitted:
        return ipm.fit_rate(FORMULA, table, "bernoulli")

    likelihood, ours = fit().marginal_log_likelihood, seconds(fit, REPEATS)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "census.csv"))
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, FORMULA, str(REPEATS)]
        theirs, their_likelihood, version = subprocess.check_output(command, text=True).split()
    report(f"{rows:,} rows: ipmbook", ours, "s")
    label = f"{rows:,} rows: glmmTMB {version} takes {float(theirs):.3g} s, a ratio of"
    report(label, float(theirs) / ours, "times")
    report(f"{rows:,} rows: our log likelihood less theirs", likelihood - float(their_likelihood))
    report(f"{rows:,} rows: memory", memory := peak_megabytes(fit), "MB")
    return ours, memory


def main() -> None:
    (time, memory), (more_time, more_memory) = compare(4000), compare(40_000)
    report("Ten times the rows: time", more_time / time, "times")
    report("Ten times the rows: memory", more_memory / memory, "times")


if __name__ == "__main__":
    main()
