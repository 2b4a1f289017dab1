"""10,000 years of correlated year effects on 50 bins, beside a loop in NumPy."""

import numpy as np
from measure import report, seconds
from scipy.special import expit

import ipmbook as ipm

YEARS = 10_000


def d2b() -> ipm.IPM:
    """Model D2b of Fung et al. (2022), at the means of their Table 1."""
    s = ipm.Rate("s", "z", "bernoulli", [-4.25, 1.92])
    b = ipm.Rate("b", "z + (1 | year)", "bernoulli", [-1.47, 0.5], random={"year": 0.45})
    g = ipm.Transition("g", "z + (1 | year)", [1.2, 0.63], 0.09, random={"year": 0.03})
    h = ipm.Transition("h", "z", [0.46, 0.57], 0.2)
    pairs = {("g.year", "b.year"): 0.9}
    return ipm.IPM(ipm.Trait("z", 1, 4, 50), s * g, s * b * h, correlations=pairs)


def numpy_loop(effects: np.ndarray) -> float:
    z = 1 + 3 * (np.arange(50) + 0.5) / 50

    def normal(mean: np.ndarray, sd: float) -> np.ndarray:
        density = np.exp(-0.5 * ((z[:, None] - mean) / sd) ** 2)
        return density / density.sum(0)

    n, total = np.full(50, 1 / 50), 0.0
    for for_growth, for_breeding in effects:
        s, b = expit(-4.25 + 1.92 * z), expit(-1.47 + 0.5 * z + for_breeding)
        K = s * (normal(1.2 + 0.63 * z + for_growth, 0.09) + b * normal(0.46 + 0.57 * z, 0.2))
        n = K @ n
        total += np.log(n.sum())
        n /= n.sum()
    return total / len(effects)


def main() -> None:
    def run() -> ipm.StochasticGrowth:
        return ipm.stochastic_growth(d2b(), years=YEARS, burn_in=0, seed=1)

    report("ipmbook, first call (importing JAX and compiling)", seconds(run), "s")
    effects = run().environment[["g.year", "b.year"]].to_numpy()
    ours, theirs = seconds(run, 21), seconds(lambda: numpy_loop(effects), 5)
    report("ipmbook, building the model, drawing and projecting", ours, "s")
    report("NumPy, rebuilding the kernel each year", theirs, "s")
    report("speed ratio", theirs / ours, "times")
    report("difference in log lambda", abs(numpy_loop(effects) - run().log_rate))


if __name__ == "__main__":
    main()
