"""Hierarchical smooths on 3,996 simulated rows over 27 years, beside mgcv. Needs R with mgcv."""

import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
from measure import report, seconds

import ipmbook as ipm

HERE = Path(__file__).parent
TABLE = HERE.parent / "tests" / "reference" / "simulated_sheep.csv"


def compare(response: str, family: str, kind: str) -> str:
    sheep, formula = pd.read_csv(TABLE), f'{response} ~ hgam(z, year, "{kind}")'
    ours = seconds(lambda: ipm.fit_rate(formula, sheep, family), 7)
    command = ["Rscript", HERE / "hgam.R", TABLE, response, family, kind]
    times, version = subprocess.check_output(command, text=True).splitlines()
    report(f"{kind}, {family}: ipmbook", ours, "s")
    for name, theirs in zip(["gam", "bam"], map(float, times.split()), strict=True):
        report(f"{kind}, {family}: {name} takes {theirs:.3g} s, a ratio of", theirs / ours, "times")
    return version


def main() -> None:
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R with mgcv (Debian: apt-get install r-cran-mgcv).")
    for response, family in [("surv", "binomial"), ("z1", "gaussian")]:
        for kind in ["GS", "GI"]:
            version = compare(response, family, kind)
    print(version)


if __name__ == "__main__":
    main()
