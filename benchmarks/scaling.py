"""How time and memory grow at ten times the bins, the draws and the rows."""

from collections.abc import Callable
from typing import Any

from draws import SHEEP, census, fitted, life_cycle
from measure import peak_megabytes, report, seconds

import ipmbook as ipm


def tenfold(label: str, size: int, work: Callable[[int], Any]) -> None:
    work(size)
    for name, cost in [("time", lambda f: seconds(f, 3)), ("memory", peak_megabytes)]:
        small, large = (cost(lambda n=n: work(n)) for n in (size, 10 * size))
        report(f"{label}, {size:,} to {10 * size:,}: {name}", large / small, "times")


def main() -> None:
    table = census(20_000)
    model = fitted(census())
    for analysis in (ipm.growth_rate, ipm.elasticity):
        tenfold(f"{analysis.__name__}, bins", 100, lambda n, f=analysis: f(life_cycle(SHEEP, n)))
    tenfold("interval, draws", 500, lambda n: ipm.interval(ipm.growth_rate, model, draws=n, seed=1))
    tenfold("five fits, rows", 10_000, lambda n: fitted(table[:n]))


if __name__ == "__main__":
    main()
