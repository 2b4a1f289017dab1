"""Reading and fitting a census of a million rows, beside one of 100,000."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import peak_megabytes, report, seconds

import ipmbook as ipm


def write(rows: int, path: Path) -> None:
    rng = np.random.default_rng(1)
    z, number = rng.normal(3, 0.3, rows).round(3), np.arange(rows)
    survived = rng.random(rows) < 1 / (1 + np.exp(8 - 3 * z))
    pd.DataFrame(
        {"id": number // 5, "year": 2000 + number % 5, "z": z, "survived": survived}
    ).to_csv(path, index=False)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, costs = Path(folder, "census.csv"), []

        def work() -> None:
            ipm.fit_rate("survived ~ z", ipm.read_census(path), "bernoulli")

        for rows in [100_000, 1_000_000]:
            write(rows, path)
            costs.append(np.array([seconds(work, 3), peak_megabytes(work)]))
            report(f"{rows:,} rows: time", costs[-1][0], "s")
            report(f"{rows:,} rows: peak memory", costs[-1][1], "MB")
    for name, ratio in zip(["time", "memory"], costs[1] / costs[0], strict=True):
        report(f"{name} ratio", ratio, "times")


if __name__ == "__main__":
    main()
