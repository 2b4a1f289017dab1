"""The time to import the package, and to get a first answer, in new processes."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import report, seconds

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
EXAMPLE = re.findall(r"```python\n(.*?)```", README, re.DOTALL)[0]
PROGRAMS = {
    "importing JAX, pandas and scipy.linalg": "import jax, pandas, scipy.linalg",
    "importing ipmbook": "import ipmbook",
    "the README's example": EXAMPLE,
}
FIT = """from ipmbook.studies.integrated import passerine as p
p.fit("C3", "I", p.fieldwork(p.simulate("I", 1), seed=1), method="laplace", demographic=True)"""


def timing(work: str, **variables: str) -> float:
    """Of `work` alone, in a new process that has run the README's example."""
    program = (
        f"{EXAMPLE}\nimport time\nt = time.perf_counter()\n{work}\nprint(time.perf_counter() - t)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], env=os.environ | variables)
    return float(printed.split()[-1])


def main() -> None:
    def once(program: str) -> float:
        return seconds(lambda: subprocess.check_output([sys.executable, "-c", program]))

    rounds = [[*map(once, PROGRAMS.values()), timing("ipm.elasticity(sheep)")] for _ in range(7)]
    theirs, ours, example, first = medians = list(map(statistics.median, zip(*rounds, strict=True)))
    for label, elapsed in zip([*PROGRAMS, "the first elasticity"], medians, strict=True):
        report(label, elapsed, "s")
    report("ratio of the imports, ipmbook to the three", ours / theirs, "times")
    report("the example, beyond the import", example - ours, "s")
    report("the first elasticity, against the import", first / ours, "times")
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (timing(FIT, IPMBOOK_COMPILED=folder, IPMBOOK_COMPILED_MB="") for _ in "12")
    report("a first fit to counts, with an empty cache", cold, "s")
    report("the same in a later process", warm / cold, "times")


if __name__ == "__main__":
    main()
