"""The joint fits of Fung et al. (2022) on the real sheep, with D3 beside JAGS."""

from typing import Any

import pandas as pd
from measure import report, report_sampling, sampled, timed
from peer_jags import jags

from ipmbook.studies.nonindependent import MODELS, NAMES, records


def d3_data(ewes: pd.DataFrame) -> dict[str, Any]:
    ewes = ewes.dropna(subset="z")
    ewes = ewes.assign(z=ewes.z - ewes.z.mean(), ewe=pd.factorize(ewes.id)[0] + 1)
    data = {"ewes": ewes.ewe.max()}
    for key, name in zip("sbgh", ["survived", "reproduced", "z_next", "z_offspring"], strict=True):
        rows = ewes.dropna(subset=name)
        data |= {f"y{key}": rows[name], f"z{key}": rows.z}
        data |= {f"i{key}": rows.ewe} if key in "bg" else {}
    return data


def d3_in_jags(ewes: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    start = {"a": [1, -1, 3, 2.5], "b": [3, 2, 0.5, 0.5], "theta_g": 0.03, "theta_b": 0.5, "psi": 0}
    return jags("d3", d3_data(ewes), start, [*start, "sd_g", "sd_h"], 20_000)


def main() -> None:
    ewes = records("real")
    ours, rate = sampled("D3, ipmbook", lambda: MODELS["D3"].fit(ewes, seed=1))
    theirs, elapsed = d3_in_jags(ewes)
    report(
        "D3: ratio of effective samples per second",
        rate / report_sampling("D3, JAGS", theirs, elapsed),
        "times",
    )
    report("D3: psi, ipmbook", ours["mean"][NAMES["psi"]])
    report("D3: psi, JAGS", theirs["mean"]["psi"])
    sampled("D1b, ipmbook", lambda: MODELS["D1b"].fit(ewes, seed=1))
    posterior = MODELS["D2b"].fit(ewes, seed=1)
    elapsed = timed(lambda: MODELS["D2b"].project_posterior(posterior, 500, seed=1))[1]
    report("D2b: 500 draws of 10,000 years, with elasticities", elapsed, "s")


if __name__ == "__main__":
    main()
