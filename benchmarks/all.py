"""Runs every benchmark, each in a new process, and says which could not run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ipmbook as ipm

HERE = Path(__file__).parent
NEEDS = {
    "start_up": [],
    "draws": [],
    "scaling": [],
    "discretisation": [],
    "matrix_chance": [],
    "age_by_size": [],
    "stochastic": [],
    "without_jax": [],
    "two_traits": [],
    "census": [],
    "null_model": [],
    "fme": ["FME"],
    "padrino": ["PADRINO"],
    "formulas": ["jsonlite"],
    "hgam": ["mgcv"],
    "mixed": ["glmmTMB"],
    "regressions": [],
    "expressions": [],
    "joint": ["rjags", "the real sheep"],
    "cmdstan": ["CmdStan", "the real sheep"],
    "leapfrog": [],
    "integrated": ["rjags"],
    "recoveries": ["rjags"],
    "chance": [],
    "interval_coverage": [],
    "few_years": [],
}


def is_here(need: str) -> bool:
    if need == "the real sheep":
        return ipm.datasets.available("sheep", "nao") == "real"
    if need == "CmdStan":
        return "CMDSTAN" in os.environ and Path(os.environ["CMDSTAN"], "makefile").is_file()
    if need == "PADRINO":
        return ipm.datasets.available("padrino") == "real"
    command = ["Rscript", "-e", f"library({need})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def main() -> None:
    failed = []
    for name, needs in NEEDS.items():
        print(f"\n{name}.py", flush=True)
        if absent := [need for need in needs if not is_here(need)]:
            print(f"Skipped: it needs {' and '.join(absent)}. See book/reference/benchmarks.md.")
        elif subprocess.call([sys.executable, HERE / f"{name}.py"]):
            failed.append(name)
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
