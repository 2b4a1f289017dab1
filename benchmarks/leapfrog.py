"""How many leapfrog steps NUTS takes for a draw of the textbook integrated model.

It has two age classes, 20 yearly counts, an m-array, and perhaps a survey of broods. All the data
are simulated. The more the counts say beside the rest, the narrower is the posterior's ridge.
"""

import runpy
import warnings
from pathlib import Path

from measure import report, timed

fit = runpy.run_path(str(Path(__file__).parents[1] / "tests/fit/integrated/textbook.py"))["fit"]
DESIGNS = {  # the first count, the birds marked at each age in a year, and broods in all
    "100 counted": (100, 50, 400),
    "100 counted, no broods": (100, 50, 0),
    "1,000 counted, few marked": (1000, 10, 40),
    "1,000 counted, few marked, no broods": (1000, 10, 0),
}


def main() -> None:
    warnings.filterwarnings("ignore", "Chance in individual fates")  # These counts have none.
    for label, design in DESIGNS.items():
        posterior, elapsed = timed(lambda design=design: fit(*design))
        steps = float(posterior.to_arviz().sample_stats.n_steps.mean())
        report(f"{label}: steps for each draw", steps)
        report(f"{label}: least effective size", posterior.summary().ess.min())
        report(f"{label}: time", elapsed, "s")


if __name__ == "__main__":
    main()
