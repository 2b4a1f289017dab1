"""The rows of a table that a formula can use, checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError, InputWarning, ModelError, _warn
from ipmbook.families import Family
from ipmbook.formula import evaluation
from ipmbook.formula.design import Design, term_name
from ipmbook.formula.factors import Columns, Factor, rows_with_values
from ipmbook.formula.terms import Formula, for_table, parse_formula
from ipmbook.model.tables import Table, as_table, column

_FEW_COLUMNS = 50
_COPIES = 12.0  # of the model matrix, at the peak of a fit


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
    columns: Columns | None = None  # what further terms learn from; a saved fit needs none
    is_observed: bool = True  # If not, `y` is a guess, and other data will inform the rate.

    def learn(self, design: Design) -> Design:
        assert self.columns is not None
        return _learnt(design, self.columns, len(self.y) + (not self.is_observed), self.text)

    def matrix(self, design: Design) -> np.ndarray:
        """The columns of `design`, refused if any is not finite or repeats the others."""
        matrix = design.matrix(self.variables, len(self.y))
        for name, values in zip(design.names, matrix.T, strict=True):
            self.require_finite(name, values)
        require_full_rank(matrix, design.names, self.text, self.is_observed)
        return matrix

    def require_finite(self, name: str, values: np.ndarray) -> None:
        if (bad := ~np.isfinite(values)).any():
            raise DataError(
                f"{name!r} is {values[bad][0]} in row {listing(self.index[bad], 3)}. Correct those "
                "rows or mark them as missing; a logarithm needs values above zero."
            )

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.variables | {self.response: self.y}, self.index)


def read_records(
    text: str, data: Table, family: Family, sd: str | None = None, is_observed: bool = True
) -> Records:
    if not isinstance(text, str):
        raise ModelError("Give the formula first and the table second: ('survived ~ z', table).")
    table = as_table(data)
    formula = parse_formula(text := for_table(text, table.columns))
    if formula.response is None:
        raise ModelError(f"{text!r} has no response. Write it like 'survived ~ z'.")
    for doubt in formula.doubts + (parse_formula(sd).doubts if isinstance(sd, str) else ()):
        _warn(f"In {text!r}, {doubt}", InputWarning)
    spread = spread_design(for_table(sd, table.columns) if isinstance(sd, str) else sd)
    factors = [formula.response, *formula.factors, *(spread.factors if spread else ())]
    for factor in formula.removed:
        if set(factor.variables) <= set(table):
            factors.append(factor)
        else:
            _warn(f"In {text!r}, removing {factor.text!r} has no effect.", InputWarning)
    names = dict.fromkeys(name for factor in factors for name in factor.variables)
    every = {name: column(table, name, repr(text)) for name in names}
    is_complete = _complete_rows(factors, every, text)
    variables = {name: values[is_complete] for name, values in every.items()}
    index = table.index[is_complete]
    categories = {name for name in names if isinstance(table[name].dtype, pd.CategoricalDtype)}
    logicals = {name for name in names if pd.api.types.infer_dtype(table[name]) == "boolean"}
    columns = Columns(variables, every, categories, logicals)
    designs = [formula.fixed, *filter(None, [spread]), *(term.design for term in formula.random)]
    for name in {f.text for x in designs for f in x.factors if not f.wrapper} & set(names):
        _check_text(name, variables[name], index, name in categories)
    rows = len(index) + (not is_observed)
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
        _learnt(formula.fixed, columns, rows, text),
        _learnt(spread, columns, rows, text) if spread else None,
        columns,
        is_observed,
    )
    _check_outcomes(records)
    return records


def _learnt(design: Design, columns: Columns, rows: int, text: str) -> Design:
    """Refused, before any column is made, if it has too many."""
    design = design.learn(columns)
    if (width := sum(design.widths)) > _FEW_COLUMNS:
        what = f"The term {term_name(design.widest)!r}, with {max(design.widths):,} coefficients,"
        remedy = (
            "If it names individuals or plots, write it as (1 | name); if it is a number, as one."
        )
        if width >= rows:
            raise DataError(f"{what} is too large for the {rows:,} rows of {text!r}. {remedy}")
        fits_in_memory(_COPIES * rows * width, what, remedy)
    fits_in_memory(_COPIES * rows * width, f"A fit of {text!r} to {rows:,} rows", "Use fewer rows.")
    for term, factor in design.unmatched:
        rest = term_name(tuple(x for x in term if x != factor))
        _warn(
            f"In {text!r}, {term_name(term)!r} is zero at the first level of {factor.text!r}, as "
            f"it is in R. To estimate that level too, add the term {rest}.",
            InputWarning,
        )
    return design


def spread_design(sd: str | None, is_format_1: bool = False) -> Design | None:
    if sd is None:
        return None
    parsed = parse_formula(sd, is_format_1) if isinstance(sd, str) else None
    if parsed is None or parsed.random or parsed.smooths or () not in parsed.fixed.terms:
        raise ModelError(f"sd must be a formula of plain terms with an intercept, not {sd!r}.")
    return parsed.fixed if len(parsed.fixed.terms) > 1 else None


def _complete_rows(
    factors: Sequence[Factor], columns: dict[str, np.ndarray], text: str
) -> np.ndarray:
    rows = len(next(iter(columns.values()), ()))
    is_complete = rows_with_values(factors, columns, rows)
    if is_complete.any():
        return is_complete
    for name, values in columns.items():
        if pd.isna(values).all():
            state = "missing in every row" if rows else "empty: the table has no rows"
            raise DataError(
                f"{name!r} is {state}, so {text!r} cannot be fitted. Check how the table was read "
                "and filtered, or take it out of the formula."
            )
    raise DataError(f"No row has all of {listing(columns)}, so {text!r} cannot be fitted.")


def _check_text(name: str, values: np.ndarray, index: pd.Index, is_category: bool) -> None:
    """One stray word makes a column of numbers text, which would be fitted as a category."""
    if not evaluation.is_text(values):
        return
    distinct = pd.unique(values)
    if pd.api.types.infer_dtype(distinct) in ("datetime", "date") and not is_category:
        _warn(
            f"{name!r} holds dates, and each is taken as a category. R would take a number of "
            f"days: for that, add such a column. For categories, write C({name}).",
            InputWarning,
        )
    numbers = pd.to_numeric(pd.Series(distinct).astype(str), errors="coerce")
    is_number = numbers.notna()
    is_meant = is_category and (is_number.all() or not (numbers % 1).any())
    if is_number.mean() > 0.5 and not is_meant:
        stray = pd.Series(values).isin(distinct[~is_number]).to_numpy()
        where = f" ({values[stray][0]!r} in row {listing(index[stray], 1)})" if stray.any() else ""
        raise DataError(
            f"{name!r} holds numbers stored as text{where}. Convert it with pd.to_numeric, or "
            f"write C({name}) if it is a category."
        )


def _outcomes(response: Factor, variables: dict[str, np.ndarray], index: pd.Index) -> np.ndarray:
    values = np.broadcast_to(evaluation.evaluate(response.tree, variables), len(index))
    if response.wrapper is not None:
        raise ModelError(f"{response.text!r} cannot be a response. Add it as a column.")
    if evaluation.is_text(values):
        row = int(np.argmax(pd.isna(pd.to_numeric(values, errors="coerce"))))
        raise DataError(
            f"The response {response.text!r} must be numbers, but is the text {values[row]!r} in "
            f"row {listing(index[[row]])}. Convert it, or compare: I({response.text} == 'yes')."
        )
    return np.array(values, dtype=float)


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


def require_full_rank(
    matrix: np.ndarray, names: tuple[str, ...], text: str, needs_spare_row: bool = True
) -> None:
    rows, columns = matrix.shape
    if rows < columns + needs_spare_row:
        raise DataError(
            f"{text!r} has {columns} coefficients and only {rows} complete rows. Use fewer terms."
        )
    norms = np.linalg.norm(matrix, axis=0)
    triangle = scipy.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="raw")[1]
    if (repeats := np.abs(np.diag(triangle)) < 1e-9).any():
        raise DataError(
            f"In {text!r}, {listing(np.array(names)[repeats], 3)} is constant or repeats the "
            "terms before it in these rows, so it cannot be estimated. Take it out, or pool "
            "sparse levels with a random effect. For a high power, centre the variable first."
        )
