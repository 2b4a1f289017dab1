"""The thesis's Metropolis chain, beside a dense eigen-solver; and all of COMPADRE."""

import warnings

import numpy as np
from measure import report, seconds, timed
from scipy.special import expit
from threadpoolctl import threadpool_limits

import ipmbook as ipm
from ipmbook.studies import null_model

ITERATIONS = 200_000


def dense(p: dict[str, float]) -> float:
    z = null_model.mesh(p).midpoints

    def line(rate: str) -> np.ndarray:
        return p[f"{rate}_intercept"] + p[f"{rate}_slope"] * (z - 0.5)

    G = np.exp(-0.5 * ((z[:, None] - p["growth_pace"] * (z - 1) - 1) / p["growth_sd"]) ** 2)
    G, m = G / G.sum(0) * np.minimum(expit(line("survival")), 0.99), expit(line("maturity"))
    born = np.exp(-0.5 * (z / p["birth_sd"]) ** 2)
    F = np.outer(
        born / born.sum(), p["establishment"] * expit(line("flowering")) * np.exp(line("seeds"))
    )
    K = np.block([[G * (1 - m), (1 - m)[:, None] * F], [G * m, G + m[:, None] * F]])
    return float(np.log(np.linalg.eigvals(K).real.max()))


def main() -> None:
    chain, elapsed = timed(lambda: null_model.metropolis(seed=1, iterations=ITERATIONS))
    rows = chain.to_dict("records")
    report("chain, 200,000 iterations", elapsed, "s")
    report("chain, least effective size", min(chain.attrs["effective_size"].values()))
    report("chain, each iteration", 1e3 * elapsed / ITERATIONS, "ms")
    for label, threads in [("default threads", None), ("one thread", 1)]:
        with threadpool_limits(threads):
            found, theirs = timed(lambda: [dense(p) for p in rows])
        report(f"kernel in NumPy and eigvals, {label}", 1e3 * theirs / len(rows), "ms")
        report(f"speed ratio, {label}", theirs / len(rows) / (elapsed / ITERATIONS), "times")
    report("largest difference in log lambda", np.abs(found - chain.log_lambda).max())
    if ipm.datasets.available("compadre") == "real":
        plants = ipm.datasets.compadre()
        with warnings.catch_warnings(action="ignore", category=ipm.errors.UndefinedWarning):
            for analysis in (ipm.life_history, ipm.transients):
                report(
                    f"{analysis.__name__}, all {len(plants):,} matrices",
                    seconds(lambda f=analysis: plants.map(f)),
                    "s",
                )


if __name__ == "__main__":
    main()
