"""The rows of a table that a formula can use, checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError
from ipmbook.formula import arithmetic
from ipmbook.formula.design import Design, Factor
from ipmbook.formula.terms import Formula, parse_formula
from ipmbook.model.families import Family
from ipmbook.model.tables import Table, as_table, column


@dataclass(frozen=True)
class Records:
    text: str
    formula: Formula
    family: Family
    response: str
    y: np.ndarray
    variables: dict[str, np.ndarray]
    index: pd.Index  # the table's labels for the rows kept
    positions: np.ndarray  # and their places in it
    dropped: int
    fixed: Design
    spread: Design | None  # of the log sd, if that varies

    def matrix(self, design: Design) -> np.ndarray:
        """The columns of `design`, refused if any is not finite or repeats the others."""
        matrix = design.matrix(self.variables, len(self.y))
        for name, values in zip(design.names, matrix.T, strict=True):
            self.require_finite(name, values)
        require_full_rank(matrix, design.names, self.text)
        return matrix

    def require_finite(self, name: str, values: np.ndarray) -> None:
        if (bad := ~np.isfinite(values)).any():
            raise DataError(
                f"{name!r} is {values[bad][0]} in row {listing(self.index[bad], 3)}. Correct those "
                "rows or mark them as missing; a logarithm needs values above zero."
            )

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.variables | {self.response: self.y}, self.index)


def read_records(text: str, data: Table, family: Family, sd: str | None = None) -> Records:
    if not isinstance(text, str):
        raise ModelError("Give the formula first and the table second: ('survived ~ z', table).")
    formula, table = parse_formula(text), as_table(data)
    if formula.response is None:
        raise ModelError(f"{text!r} has no response. Write it like 'survived ~ z'.")
    spread = spread_design(sd)
    names = [*formula.response.variables, *formula.variables, *(spread.variables if spread else ())]
    columns = {name: column(table, name, repr(text)) for name in dict.fromkeys(names)}
    is_complete = _complete_rows(columns, text)
    variables = {name: values[is_complete] for name, values in columns.items()}
    index = table.index[is_complete]
    for name, values in variables.items():
        _refuse_numbers_as_text(name, values, index, formula)
    records = Records(
        text,
        formula,
        family,
        formula.response.text,
        _outcomes(formula.response, variables, index),
        variables,
        index,
        np.flatnonzero(is_complete),
        int((~is_complete).sum()),
        formula.fixed.learn(variables),
        spread.learn(variables) if spread else None,
    )
    _check_outcomes(records)
    return records


def spread_design(sd: str | None) -> Design | None:
    if sd is None:
        return None
    parsed = parse_formula(sd) if isinstance(sd, str) else None
    if parsed is None or parsed.random or parsed.smooths or () not in parsed.fixed.terms:
        raise ModelError(f"sd must be a formula of plain terms with an intercept, not {sd!r}.")
    return parsed.fixed if len(parsed.fixed.terms) > 1 else None


def _complete_rows(columns: dict[str, np.ndarray], text: str) -> np.ndarray:
    present = {name: ~pd.isna(values) for name, values in columns.items()}
    for name, is_present in present.items():
        if not is_present.any():
            state = "missing in every row" if len(is_present) else "empty: the table has no rows"
            raise DataError(
                f"{name!r} is {state}, so {text!r} cannot be fitted. Check how the table was read "
                "and filtered, or take it out of the formula."
            )
    is_complete: np.ndarray = np.logical_and.reduce(list(present.values()))
    if not np.any(is_complete) or not columns:
        raise DataError(f"No row has all of {listing(columns)}, so {text!r} cannot be fitted.")
    return is_complete


def _refuse_numbers_as_text(
    name: str, values: np.ndarray, index: pd.Index, formula: Formula
) -> None:
    """One stray word makes a column of numbers text, which would be fitted as a category."""
    bare = [f for term in formula.fixed.terms for f in term if f.text == name]
    if not bare or not arithmetic.is_text(values):
        return
    distinct = pd.unique(values)
    is_number = ~pd.isna(pd.to_numeric(pd.Series(distinct).astype(str), errors="coerce"))
    if is_number.mean() > 0.5:
        stray = pd.Series(values).isin(distinct[~is_number]).to_numpy()
        where = f" ({values[stray][0]!r} in row {listing(index[stray], 1)})" if stray.any() else ""
        raise DataError(
            f"{name!r} holds numbers stored as text{where}. Convert it with pd.to_numeric, or "
            f"write C({name}) if it is a category."
        )


def _outcomes(response: Factor, variables: dict[str, np.ndarray], index: pd.Index) -> np.ndarray:
    values = arithmetic.evaluate(response.tree, variables)
    if response.wrapper is not None:
        raise ModelError(f"{response.text!r} cannot be a response. Add it as a column.")
    if arithmetic.is_text(values):
        row = int(np.argmax(pd.isna(pd.to_numeric(values, errors="coerce"))))
        raise DataError(
            f"The response {response.text!r} must be numbers, but is the text {values[row]!r} in "
            f"row {listing(index[[row]])}. Convert it, or compare: I({response.text} == 'yes')."
        )
    return np.asarray(values, dtype=float)


def _check_outcomes(records: Records) -> None:
    y, name = records.y, records.response
    records.require_finite(name, y)
    is_bad, wanted = np.zeros(len(y), bool), ""
    if records.family.name == "bernoulli":
        is_bad, wanted = (y != 0) & (y != 1), f"0 or 1; for 'any', write I({name} > 0)"
    elif records.family.is_discrete:
        is_bad, wanted = (y < 0) | (y % 1 != 0), "a whole number that is not negative"
    elif records.family.link_name:
        low, high = records.family.limits
        is_bad, wanted = (
            (y <= low) | (y >= high),
            f"above {low:g}" + f" and below {high:g}" * (high < np.inf),
        )
    if is_bad.any():
        raise DataError(
            f"{name!r} is {y[is_bad][0]:g} in row {listing(records.index[is_bad], 3)}. "
            f"A {records.family.name} response must be {wanted}."
        )


def require_full_rank(matrix: np.ndarray, names: tuple[str, ...], text: str) -> None:
    rows, columns = matrix.shape
    if rows <= columns:
        raise DataError(
            f"{text!r} has {columns} coefficients and only {rows} complete rows. Use fewer terms."
        )
    norms = np.linalg.norm(matrix, axis=0)
    triangle = scipy.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="raw")[1]
    if (repeats := np.abs(np.diag(triangle)) < 1e-9).any():
        raise DataError(
            f"In {text!r}, {listing(np.array(names)[repeats], 3)} is constant or repeats the "
            "terms before it in these rows, so it cannot be estimated. Take it out, or pool "
            "sparse levels with a random effect."
        )
