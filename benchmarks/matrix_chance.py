"""Demographic chance in a matrix model, beside whole classes in NumPy and a table's own cost."""

import statistics

import numpy as np
import pandas as pd
from measure import report, seconds

import ipmbook as ipm

P = np.array([[0, 0, 0], [0.4, 0.3, 0], [0, 0.4, 0.8]])
F = np.array([[0, 0.2, 0.8], [0, 0, 0], [0, 0, 0]])
START, THRESHOLD, REPLICATES, YEARS = [80, 40, 80], 100, 1000, 50


def whole_classes() -> float:
    rng, fates = np.random.default_rng(1), np.vstack([P, 1 - P.sum(0)]).T
    n, has_fallen = np.tile(START, (REPLICATES, 1)), np.zeros(REPLICATES, bool)
    for _ in range(YEARS):
        n = rng.multinomial(n, fates).sum(1)[:, :-1] + rng.poisson(n @ F.T)
        has_fallen |= n.sum(1) <= THRESHOLD
    return float(has_fallen.mean())


def main() -> None:
    model = ipm.MatrixModel(P, F)

    def risk() -> float:
        table = ipm.quasi_extinction(model, START, THRESHOLD, YEARS, demographic=True, seed=2)
        return table.risk.iloc[-1]

    report("risk, ipmbook", risk())
    report("risk, whole classes in NumPy", whole_classes())
    report("quasi_extinction", seconds(risk, 5), "s")
    ratio = statistics.median(seconds(risk) / seconds(whole_classes) for _ in range(9))
    report("against NumPy", ratio, "times")

    def census() -> pd.DataFrame:
        return ipm.simulate(model, 20_000, YEARS, seed=1)

    table, ours = census(), seconds(census, 3)
    report(f"simulate, {len(table):,} rows", ours, "s")
    report("against a copy of the table", ours / seconds(table.copy, 3), "times")
    report("against writing it as CSV", ours / seconds(table.to_csv), "times")


if __name__ == "__main__":
    main()
