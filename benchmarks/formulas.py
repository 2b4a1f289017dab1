"""Generated formulas beside R's model.matrix. --keep renews the tests' sample of answers."""

import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
COUNT, KEPT = 5000, 400


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.formula import generated

    data, formulas = generated.table(), generated.formulas(COUNT, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(table := Path(folder, "table.csv"), index=False)
        (listed := Path(folder, "formulas.txt")).write_text("\n".join(formulas) + "\n")
        command = ["Rscript", Path(__file__).with_suffix(".R"), table, listed]
        lines = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.splitlines()
    if "--keep" in sys.argv:
        (ROOT / "tests/reference/formulas.jsonl").write_text("\n".join(lines[:KEPT]) + "\n")
    verdicts = Counter[str]()
    for formula, line in zip(formulas, lines, strict=True):
        verdict = generated.verdict(formula, data, json.loads(line))
        if verdict not in ("same columns", "same span", "refused"):
            print(formula, verdict, sep="\n    ")
            verdict = "DIFFERENT"
        verdicts[verdict] += 1
    print(f"{COUNT:,} formulas, {len(set(formulas)):,} distinct: {dict(verdicts)}")


if __name__ == "__main__":
    main()
