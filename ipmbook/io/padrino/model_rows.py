"""The tables of the database, as each model's rows of text."""

import math
from collections import Counter
from pathlib import Path

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError
from ipmbook.io.contents import as_utf8, contents_of
from ipmbook.io.delimited import rows_in, separator_of

Record = dict[str, str]
Tables = dict[str, list[Record]]  # of one model, by the table's name

#: The columns that are needed, besides ``ipm_id``.
COLUMNS = {
    "Metadata": [],
    "StateVectors": ["expression", "n_bins"],
    "ContinuousDomains": ["state_variable", "lower", "upper"],
    "IpmKernels": ["kernel_id", "formula", "domain_start", "domain_end"],
    "VitalRateExpr": ["formula"],
    "ParameterValues": ["parameter_name", "parameter_value"],
    "IntegrationRules": ["integration_rule"],
    "ParSetIndices": ["vr_expr_name", "range"],
    "EnvironmentalVariables": ["vr_expr_name", "env_range", "env_function"],
    "TestTargets": ["target_name", "target_value"],
}
_OPTIONAL = ("IntegrationRules", "ParSetIndices", "EnvironmentalVariables", "TestTargets")
_BLANKS = ("NA", "NULL")
#: The column that tells a model's rows apart. Rates and parameters are checked as they are used.
_KEYS = {
    "StateVectors": "expression",
    "IpmKernels": "kernel_id",
    "ParSetIndices": "vr_expr_name",
    "EnvironmentalVariables": "vr_expr_name",
}


def _records(path: Path, needed: list[str]) -> list[Record]:
    data = as_utf8(contents_of(path), None, path)
    split = rows_in(data, separator_of(data), path)
    rows = [(line, [cell.strip() for cell in row]) for line, row in split if "".join(row).strip()]
    header = [name.lower() for name in rows[0][1]] if rows else []
    if absent := [name for name in ["ipm_id", *needed] if name not in header]:
        raise DataError(f"{path} has no column {listing(absent)}. It has {listing(header)}.")
    records = []
    for line, row in rows[1:]:
        if len(row) < len(header) or any(row[len(header) :]):
            raise DataError(
                f"Line {line} of {path} has {len(row)} cells, and its header {len(header)}. The "
                "file may be cut short, or have lost its quotes."
            )
        cells = ("" if cell in _BLANKS else cell for cell in row)
        if row != rows[0][1]:
            records.append({name: x for name, x in zip(header, cells, strict=False) if name})
    return records


def read_tables(folder: Path) -> dict[str, Tables]:
    """By ``ipm_id``, in the order of the metadata. A blank cell is empty text."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Give the one that holds the tables.")
    files = {path.name.lower(): path for path in folder.iterdir()}
    models: dict[str, Tables] = {}
    left_out: set[str] = set()
    for name, needed in COLUMNS.items():
        path = files.get(f"{name.lower()}.txt") or files.get(f"{name.lower()}.csv")
        if path is None and name not in _OPTIONAL:
            raise DataError(
                f"{folder} has no {name}.txt, which is one of PADRINO's tables. "
                "ipmbook.datasets.download() fetches them all."
            )
        records = _records(path, needed) if path else []
        for record in records:
            key = record["ipm_id"]
            if name == "Metadata" and (key in models or not key):
                raise DataError(f"In {path}, each row needs its own ipm_id; got {key!r}.")
            if name == "Metadata":
                models[key] = {table: [] for table in COLUMNS}
            if key in models:
                models[key][name].append(record)
        if name == "StateVectors":  # These were whole models, and were taken out of the metadata.
            left_out = {record["ipm_id"] for record in records} - set(models)
        if strays := sorted({record["ipm_id"] for record in records} - set(models) - left_out):
            raise DataError(
                f"{path} has rows for {listing(strays)}, which is no model's ipm_id. If it is "
                "misspelt, its model would lack those rows. Correct it, or delete them."
            )
    return models


def require_no_repeats(tables: Tables) -> None:
    for name, column in _KEYS.items():
        counts = Counter(row[column] for row in tables[name])
        if repeated := [key for key, count in counts.items() if count > 1]:
            raise ModelError(f"{name} has more than one row for {listing(repeated)}.")


def number(text: str, what: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ModelError(f"{what} is {text or 'NA'!r}, and must be a number.")
