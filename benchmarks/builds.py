"""Times a command in new clones of an earlier commit and of this one, each with an empty cache.

    python benchmarks/builds.py 556bbbb make book
    python benchmarks/builds.py 556bbbb bash .ci/run

Each takes up to an hour, so `make bench` leaves this out. The clones stand beside this one, and
their environments are made before the clock starts.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import report, seconds

ROOT = Path(__file__).resolve().parents[1]


def timed_at(commit: str, command: list[str]) -> float:
    with (
        tempfile.TemporaryDirectory(dir=ROOT.parent) as clone,
        tempfile.TemporaryDirectory() as cache,
    ):
        variables = os.environ | {"XDG_CACHE_HOME": cache, "IPMBOOK_COMPILED_MB": ""}

        def run(*words: str) -> None:
            subprocess.run(words, cwd=clone, env=variables, check=True, stdout=subprocess.DEVNULL)

        run("git", "clone", "--quiet", str(ROOT), ".")
        run("git", "checkout", "--quiet", commit)
        run("make", ".venv/.ready")
        report(f"{' '.join(command)} at {commit}", elapsed := seconds(lambda: run(*command)), "s")
    return elapsed


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    earlier, now = (timed_at(commit, sys.argv[2:]) for commit in (sys.argv[1], "HEAD"))
    report("ratio", now / earlier, "times")


if __name__ == "__main__":
    main()
