"""The growth rate of a 2,200-state model, block by block and by a dense eigen-solver."""

import numpy as np
from measure import peak_megabytes, report, seconds

import ipmbook as ipm


def sheep(ages: int) -> ipm.IPM:
    """The age-by-size Soay model of Ellner, Childs and Rees (2016)."""
    s = ipm.Rate("s", "z + age", "bernoulli", [-17, 6.68, -0.334])
    G = ipm.Transition("G", "z + age", [1.27, 0.612, -0.00724], 0.0787)
    b = ipm.Rate("b", "z + age", "bernoulli", [-7.88, 3.11, -0.078])
    r = ipm.Rate("r", "age", "bernoulli", [1.11, 0.184])
    C = ipm.Transition("C", "z", [0.362, 0.709], 0.159)
    adult = ipm.Rate("adult", lambda age: age > 0)
    return ipm.IPM(ipm.Trait("z", 1.6, 3.7, 100), s * G, 0.5 * adult * s * b * r * C, ages=ages)


def main() -> None:
    # A new model each time: building the kernel is counted, and no result is reused.
    report("ipmbook, first call", seconds(lambda: ipm.growth_rate(sheep(22))), "s")
    ours = seconds(lambda: ipm.growth_rate(sheep(22)), 15)
    K = sheep(22).matrix().K
    theirs = seconds(lambda: np.linalg.eig(K), 3)
    report("ipmbook, building the kernel and solving", ours, "s")
    report("numpy.linalg.eig on the ready matrix", theirs, "s")
    report("speed ratio", theirs / ours, "times")
    gap = np.abs(np.linalg.eigvals(K)).max() - ipm.growth_rate(sheep(22))
    report("difference in lambda", abs(gap))
    few, many = (peak_megabytes(lambda n=n: ipm.growth_rate(sheep(n))) for n in (22, 220))
    report("peak memory, 22 ages", few, "MB")
    report("peak memory, 220 ages", many, "MB")
    report("memory ratio", many / few, "times")


if __name__ == "__main__":
    main()
