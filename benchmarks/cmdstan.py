"""Model D3 of the sheep, beside CmdStan. CMDSTAN names its folder, as conda sets it."""

import json
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from joint import d3_data
from measure import report, report_sampling, sampled, seconds, summary_of

from ipmbook.studies.nonindependent import MODELS, NAMES, records

CHAINS, SETTINGS = 4, "num_warmup=500 num_samples=1000 adapt delta=0.9"  # as ours


def make(target: Path) -> None:
    command = ["make", "--silent", "-C", os.environ["CMDSTAN"], str(target)]
    subprocess.run(command, check=True, capture_output=True)


def d3_in_stan(ewes: pd.DataFrame, folder: Path) -> tuple[pd.DataFrame, float, float]:
    """The summary, and the seconds that compiling and sampling took."""
    given = d3_data(ewes)
    data = {"ewes": int(given.pop("ewes"))} | {f"n{x}": len(given[f"y{x}"]) for x in "sbgh"}
    for name, values in given.items():
        values = np.array(values, float if name[0] == "z" or name in ("yg", "yh") else int)
        data[name] = (values[:, None] if name[0] == "z" else values).tolist()
    (folder / "data.json").write_text(json.dumps(data))
    shutil.copy(Path(__file__).with_name("stan") / "d3.stan", folder)
    make(Path("src/cmdstan/main.o"))  # This is part of installing it, and is not timed.
    compiling = seconds(lambda: make(folder / "d3"))

    def chain(i: int) -> None:
        rest = f"sample {SETTINGS} data file=data.json output file={i}.csv random seed=1 id={i + 1}"
        subprocess.run([folder / "d3", *rest.split()], cwd=folder, check=True, capture_output=True)

    with ThreadPoolExecutor(joblib.cpu_count()) as pool:
        sampling = seconds(lambda: list(pool.map(chain, range(CHAINS))))

    def is_kept(name: str) -> bool:
        return not name.endswith("__") and not name.startswith(("u.", "v."))

    chains = [pd.read_csv(folder / f"{i}.csv", comment="#", usecols=is_kept) for i in range(CHAINS)]
    return summary_of(chains), compiling, sampling


def main() -> None:
    ewes = records("real")
    ours, rate = sampled("D3, ipmbook", lambda: MODELS["D3"].fit(ewes, seed=1))
    with tempfile.TemporaryDirectory() as folder:
        theirs, compiling, sampling = d3_in_stan(ewes, Path(folder))
    their_rate = report_sampling("D3, CmdStan", theirs, compiling + sampling)
    report("D3, CmdStan: of that, compiling", compiling, "s")
    report("D3: ratio of effective samples per second", rate / their_rate, "times")
    report("D3: psi, ipmbook", ours["mean"][NAMES["psi"]])
    report("D3: psi, CmdStan", theirs["mean"]["psi"])


if __name__ == "__main__":
    main()
