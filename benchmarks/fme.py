"""Samples the null model with R's FME, as the thesis did, beside an exact sample.

When a first proposal falls outside the bounds, FME's delayed rejection goes on with the likelihood
of an earlier proposal. This measures what that does to the plants. R asks for each growth rate
through a pipe, so that all three samples are of one model.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ipmbook.studies import null_model

STEPS, PLANTS = 80_000, 500


def by_fme(tries: int, exact: pd.DataFrame) -> pd.DataFrame:
    rows = {name: (*prior, 0, np.inf)[:4] for name, prior in null_model.PRIORS.items()}
    priors = pd.DataFrame.from_dict(rows, "index", columns=["lower", "upper", "mean", "sd"])
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "priors.csv"), Path(folder, "chain.csv")
        priors.assign(start=exact.iloc[0], jump=exact.std() / 5).to_csv(given)
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, given, found, str(tries), str(STEPS)]
        with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as r:
            for line in r.stdout:
                values = dict(zip(rows, map(float, line.split()), strict=True))
                print(null_model.log_growth(values), file=r.stdin, flush=True)
        return pd.read_csv(found).set_axis(list(rows), axis=1)


def measured(sample: pd.DataFrame) -> pd.Series:
    plants = sample.iloc[:: len(sample) // PLANTS].to_dict("records")
    table = pd.DataFrame(null_model.responses(null_model.matrix(p), p["birth_sd"]) for p in plants)
    X, Y = null_model.transformed(table, null_model.CHAPTER_3), null_model.transformed(table)
    whole = X.join(Y).dropna().index
    fitted = null_model.pls(X.loc[whole], Y.loc[whole], 2, 1, scale_responses=False)
    normal = [name for name, prior in null_model.PRIORS.items() if len(prior) == 4]
    spreads = pd.concat([sample[normal].std(), Y.std()]).add_prefix("sd of ")
    return pd.concat([spreads, 100 * fitted.explained[3].add_prefix("% explained by 3: ")])


def main() -> None:
    threadpool_limits(1)
    exact = null_model.rejection(1000, sd=0.1, seed=1)
    samples = {"exact": exact, "FME, one try": by_fme(1, exact), "FME, three": by_fme(3, exact)}
    print(pd.DataFrame({name: measured(x) for name, x in samples.items()}).round(2))


if __name__ == "__main__":
    main()
