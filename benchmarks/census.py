"""Reading a CSV file of a million rows, beside pandas; and pairing its censuses."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import peak_megabytes, report, seconds

import ipmbook as ipm


def census(rows: int) -> pd.DataFrame:
    rng, number = np.random.default_rng(1), np.arange(rows)
    return pd.DataFrame(
        {
            "id": number // 5,
            "site": rng.choice(["Côte", "north", "south"], rows // 5).repeat(5),
            "year": 2000 + number % 5,
            "z": rng.normal(3, 0.3, rows).round(3),
            "flowered": rng.random(rows) < 0.3,
        }
    )


def compare(label: str, table: pd.DataFrame, path: Path, **options: object) -> None:
    table.to_csv(path, index=False, **options)
    dialect = {name: options[name] for name in ["sep", "decimal"] if name in options}
    readers = (lambda: ipm.read_census(path), lambda: pd.read_csv(path, **dialect))
    ours, theirs = (seconds(read, 7) for read in readers)
    report(f"{label}: time", ours, "s")
    report(f"{label}: time over that of pandas", ours / theirs, "times")
    ours, theirs = map(peak_megabytes, readers)
    report(f"{label}: peak memory over that of pandas", ours / theirs, "times")


def main() -> None:
    plants = census(1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "census.csv")
        compare("Plain", plants, path)
        compare("Semicolons and decimal commas", plants, path, sep=";", decimal=",")
        gappy = plants.assign(z=plants.z.mask(plants.z > 3.4))
        as_r = {"na_rep": "NA", "quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\r\n"}
        compare("Quotes, gaps and Windows's lines", gappy, path, **as_r)
        compare("Tags such as A7", plants.assign(id="A" + plants.id.astype(str)), path)
        compare("Tags such as 007", plants.assign(id=plants.id.astype(str).str.zfill(7)), path)
        ours = seconds(lambda: ipm.read_census(path), 7)
        theirs = seconds(lambda: pd.read_csv(path, dtype={"id": str}), 7)
        report("The same, with pandas told to keep the zeros", ours / theirs, "times")
    tenth = census(100_000)
    small, large = (seconds(lambda x=x: ipm.census.from_long(x, "z"), 3) for x in (tenth, plants))
    report("from_long of a million rows", large, "s")
    report("That over 100,000 rows", large / small, "times")


if __name__ == "__main__":
    main()
