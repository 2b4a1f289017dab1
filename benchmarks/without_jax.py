"""10,000 random years and their elasticities, as on a machine with no JAX and as on one with it."""

from unittest import mock

from measure import report, seconds
from stochastic import YEARS, d2b

import ipmbook as ipm
from ipmbook.linalg import optional_jax


def run() -> ipm.StochasticGrowth:
    return ipm.stochastic_growth(d2b(), years=YEARS, seed=1)


JOBS = {
    "the run": lambda: run().yearly,
    "with elasticities to parameters": lambda: ipm.elasticity(run()),
    "with elasticities to rates": lambda: ipm.elasticity(run(), "rates"),
}


def main() -> None:
    for name, job in JOBS.items():
        exact, fast = job(), seconds(job, 3)
        with mock.patch.object(optional_jax, "why_absent", lambda: "it is hidden"):
            found, slow = job(), seconds(job, 3)
        report(f"{name}: without JAX", slow, "s")
        report("  over the time with JAX, once compiled", slow / fast, "times")
        report(
            "  largest gap, over the largest value",
            abs(found - exact).max(axis=None) / abs(exact).max(axis=None),
        )


if __name__ == "__main__":
    main()
