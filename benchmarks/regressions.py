"""Our fits beside those of glm, lme4, glmmTMB, mgcv and nlme. --keep renews R's answers first."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.fit.engine import regressions, test_against_r

    if "--keep" in sys.argv:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ["table.csv", "new.csv", "calls.txt"]]
            regressions.table().to_csv(paths[0], index=False)
            regressions.new_rows().to_csv(paths[1], index=False)
            paths[2].write_text("".join(f"{case.call}\n" for case in regressions.CASES))
            command = ["Rscript", Path(__file__).with_suffix(".R"), *paths]
            test_against_r.ANSWERS.write_bytes(subprocess.check_output(command))
    warnings.simplefilter("ignore")
    for case in regressions.CASES:
        gaps = test_against_r.gaps(case)
        print(case.name, "  ".join(f"{key} {x:.1g}" for key, x in gaps.items()), sep="\n    ")


if __name__ == "__main__":
    main()
