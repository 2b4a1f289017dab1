"""Runs a model in JAGS, one chain on each of two cores. It needs R with rjags."""

import subprocess
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import summary_of

FOLDER = Path(__file__).with_name("jags")


def _as_r(values: Mapping[str, Any]) -> str:
    def one(value: Any) -> str:
        numbers = ", ".join(map(repr, np.ravel(value, "F").astype(float).tolist()))
        text = f"c({numbers.replace('nan', 'NA')})"
        return f"matrix({text}, {len(value)})" if np.ndim(value) == 2 else text

    return "list(" + ", ".join(f"{name} = {one(value)}" for name, value in values.items()) + ")"


def jags(
    model: str, data: Mapping[str, Any], start: Mapping[str, Any], keep: list[str], draws: int
) -> tuple[pd.DataFrame, float]:
    """Each kept node's mean, sd, R-hat and effective size, and the seconds that it all took.

    A fifth as many steps again are burnt in.
    """
    with tempfile.TemporaryDirectory() as folder:
        given, outputs = Path(folder, "data.R"), [Path(folder, f"{i}.csv") for i in (1, 2)]
        given.write_text(f"list(data = {_as_r(data)}, start = {_as_r(start)})")
        command = ["Rscript", FOLDER / "run.R", FOLDER / f"{model}.bug", given]
        began = time.perf_counter()
        runs = [
            subprocess.Popen(
                [*command, path, path.stem, str(draws // 5), str(draws), *keep],
                stdout=subprocess.DEVNULL,
            )
            for path in outputs
        ]
        if any([run.wait() for run in runs]):  # noqa: C419 (wait for both)
            raise RuntimeError(f"JAGS failed on {model}.")
        seconds = time.perf_counter() - began
        chains = [pd.read_csv(path) for path in outputs]
    return summary_of(chains), seconds
