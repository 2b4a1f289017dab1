"""The loop of every interval and posterior map, beside the same growth rate in plain NumPy."""

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from measure import report, seconds
from scipy.special import expit

import ipmbook as ipm

ROUNDS, DRAWS = 7, 500
RATES = {
    x: (f"{x} ~ {terms}", "bernoulli")
    for x, terms in [("survival", "z"), ("breeding", "z"), ("weaning", "1")]
}
TRANSITIONS = {x: f"{x} ~ z" for x in ["growth", "lamb_size"]}
SHEEP = {
    "survival": ipm.Rate("survival", "z", "bernoulli", [-9.65, 3.77]),
    "breeding": ipm.Rate("breeding", "z", "bernoulli", [-7.23, 2.60]),
    "weaning": ipm.Rate("weaning", "1", "bernoulli", [1.93]),
    "growth": ipm.Transition("growth", "z", [1.41, 0.557], 0.0799),
    "lamb_size": ipm.Transition("lamb_size", "z", [0.362, 0.709], 0.159),
}


def life_cycle(rates: dict[str, Any], bins: int = 100) -> ipm.IPM:
    s, b, w, G, C = (rates[name] for name in SHEEP)
    return ipm.IPM(ipm.Trait("z", 1.6, 3.7, bins), P=s * G, F=0.5 * s * b * w * C)


def census(ewes: int = 200) -> pd.DataFrame:
    return ipm.simulate(life_cycle(SHEEP), ewes, 10, seed=1)


def fitted(table: pd.DataFrame, bins: int = 100) -> ipm.IPM:
    rates = {x: ipm.fit_rate(formula, table, family) for x, (formula, family) in RATES.items()}
    return life_cycle(
        rates | {x: ipm.fit_transition(f, table) for x, f in TRANSITIONS.items()}, bins
    )


def by_hand(slope: float = 3.77) -> float:
    """The kernel and 40 power steps, with no checks."""
    z = 1.6 + (np.arange(100) + 0.5) * 0.021
    s, b = expit(-9.65 + slope * z), expit(-7.23 + 2.60 * z)
    G = np.exp(-0.5 * ((z[:, None] - 1.41 - 0.557 * z) / 0.0799) ** 2)
    C = np.exp(-0.5 * ((z[:, None] - 0.362 - 0.709 * z) / 0.159) ** 2)
    K, n = G * (s / G.sum(0)) + C * (0.5 * s * b * expit(1.93) / C.sum(0)), np.ones(100)
    for _ in range(40):
        n = K @ n
        n /= (rate := n.sum())
    return float(rate)


def compare(label: str, work: Callable[[], Any]) -> None:
    """`work` does `DRAWS` of something. Each round times the baseline too, as a machine drifts."""

    def baseline() -> None:
        for _ in range(DRAWS):
            by_hand()

    rounds = [(seconds(work), seconds(baseline)) for _ in range(ROUNDS)]
    each = 1e3 * statistics.median(ours for ours, _ in rounds) / DRAWS
    ratio = statistics.median(ours / theirs for ours, theirs in rounds)
    report(f"{label}: {each:.2f} ms, against NumPy", ratio, "times")


def main() -> None:
    sheep, table = life_cycle(SHEEP), census()
    report("growth rate, less that by hand", ipm.growth_rate(sheep) - by_hand())
    report("by hand", 1e3 * seconds(by_hand, 500), "ms")
    slopes = np.linspace(3.7, 3.8, DRAWS)
    compare(
        "replace one, growth_rate",
        lambda: [ipm.growth_rate(sheep.replace({"survival.z": x})) for x in slopes],
    )
    each = [(sheep.parameters * x).to_dict() for x in np.linspace(0.99, 1.01, DRAWS)]
    compare("replace all, growth_rate", lambda: [ipm.growth_rate(sheep.replace(x)) for x in each])
    model, posterior = (
        fitted(table),
        ipm.fit_joint(table, RATES, TRANSITIONS, method="laplace", seed=1),
    )
    drawn = life_cycle(posterior.rates)
    for f in (ipm.growth_rate, ipm.elasticity, ipm.life_history):
        compare(f"interval, {f.__name__}", lambda f=f: ipm.interval(f, model, draws=DRAWS, seed=1))
        compare(f"map, {f.__name__}", lambda f=f: posterior.map(f, drawn, DRAWS))


if __name__ == "__main__":
    main()
