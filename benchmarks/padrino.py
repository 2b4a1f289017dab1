"""Every growth rate in PADRINO, beside the dense eigenvalues of the same kernels."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import report

import ipmbook as ipm


def main() -> None:
    warnings.simplefilter("ignore", ipm.errors.IpmbookWarning)
    start = time.process_time()
    database = ipm.read_padrino(ipm.datasets.file("padrino"), corrected=False)
    table = database.metadata.join(database.map(ipm.growth_rate))
    report(
        f"reading, building and solving {len(table)} sets",
        ours := time.process_time() - start,
        "CPU s",
    )
    theirs, largest = 0.0, 0.0
    for row, rate in table.growth_rate.dropna().items():
        K, start = database[row].matrix().K, time.process_time()
        largest = max(largest, abs(np.linalg.eigvals(K).real.max() / rate - 1))
        theirs += time.process_time() - start
    report("eigvals alone, on the finished kernels", theirs, "CPU s")
    report("speed ratio", theirs / ours, "times")
    report("largest relative difference", largest)
    misses = (table.growth_rate - table.published_growth_rate).abs().dropna()
    report(f"published growth rates met within 0.03, of {len(misses)}", (misses < 0.03).sum())
    if folder := os.environ.get("IPMBOOK_REFERENCE"):
        known = pd.read_csv(Path(folder, "padrino_lambdas.csv")).merge(table, on=["ipm_id", "set"])
        difference = (known.growth_rate_x - known.growth_rate_y).abs().max()
        report(f"largest difference from Rpadrino, in {len(known)} sets", difference)
    random = database.filter(lambda t: t.random_environment)
    start = time.process_time()
    rates = random.map(lambda model: ipm.stochastic_growth(model, seed=1).log_rate).iloc[:, 0]
    report(f"10,000 random years of {rates.count()} sets", time.process_time() - start, "CPU s")


if __name__ == "__main__":
    main()
