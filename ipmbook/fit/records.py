"""The rows of a table that a formula can use, checked."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from ipmbook._checks import listing, suggestion
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError, FitWarning, InputWarning, ModelError, _warn
from ipmbook.families import Family
from ipmbook.families.unfitted import Unfitted
from ipmbook.fit.weights import weights_of
from ipmbook.formula import evaluation, grammar
from ipmbook.formula.design import Design, term_name
from ipmbook.formula.factors import Columns, Factor, rows_with_values
from ipmbook.formula.grammar import FITTED, Tree
from ipmbook.formula.terms import Formula, for_table, parse_formula, require_known_mean
from ipmbook.linalg.arrays import Array
from ipmbook.model.tables import Table, as_table, column

_FEW_COLUMNS = 50
_COPIES = 12.0  # of the model matrix, at the peak of a fit


class Expressions(NamedTuple):
    """What is fitted with ``parameters=``."""

    mean: Tree
    sd: Tree | None  # as the family takes it
    start: dict[str, float]

    @property
    def trees(self) -> list[Tree]:
        return [self.mean] if self.sd is None else [self.mean, self.sd]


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
    spread: Formula | None = None  # of the log sd, if that varies
    weights: np.ndarray | None = None  # besides `trials`
    trials: np.ndarray | None = None  # of which `y` is the share that succeeded
    weighted_by: str | None = None  # what gave the weights, if the table did
    columns: Columns | None = None  # what terms learn from; a saved fit needs none
    is_observed: bool = True  # If not, `y` is a guess, and other data will inform the rate.
    expressions: Expressions | None = None  # in place of terms; a saved fit needs none

    @cached_property
    def precision(self) -> Array:
        """Divides each row's variance. As in R, that is what a weight does if there is an sd."""
        found = self.trials if self.family.is_discrete else self.weights
        return 1.0 if found is None else found

    @property
    def repeats(self) -> Array:
        """Multiplies each row's log likelihood, as a weight does if there is no sd."""
        return self.weights if self.family.is_discrete and self.weights is not None else 1.0

    @property
    def assumption(self) -> str | None:
        """What is assumed of counts that are not whole."""
        if not (self.family.is_discrete and self.is_observed):
            return None
        counts = np.array([self.y * self.precision, self.precision + 0 * self.y])
        is_broken = (np.abs(counts - counts.round()) > 1e-7 * counts.clip(1)).any(0)
        if not is_broken.any():
            return None
        what = "The successes or trials are" if self.trials is not None else f"{self.response!r} is"
        return (
            f"{what} not whole in {is_broken.sum():,} of the rows, such as row "
            f"{listing(self.index[is_broken][:1])}. They are fitted as they are, assuming that "
            f"they vary as {self.family.name} counts with the same mean do. The standard errors "
            "and AIC rest on that, and simulations draw whole numbers."
        )

    def warn_of_assumption(self) -> None:
        if assumption := self.assumption:
            _warn(f"In {self.text!r}: {assumption}", FitWarning)

    def with_mean(self, mean: np.ndarray) -> "Records":
        """With the variable ``fitted()``, for the formula of the sd."""
        assert self.columns is not None
        every = np.full(len(self.y) + self.dropped, np.nan)
        every[self.positions], used = mean, self.variables | {FITTED: mean}
        columns = self.columns._replace(used=used, every={**self.columns.every, FITTED: every})
        return dataclasses.replace(self, variables=used, columns=columns)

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

    def require_scatter(self, residuals: np.ndarray) -> None:
        if np.abs(residuals).max() <= 1e-10 * np.abs(self.y).max():
            raise DataError(
                f"{self.text!r} fits every row exactly, so its sd would be 0. Check that the "
                "response is not a copy of a predictor."
            )

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.variables | {self.response: self.y}, self.index)


def require_fittable(family: Family, sd: str | None) -> None:
    if isinstance(family, Unfitted):
        family.refuse()
    if sd is not None and not family.has_sd:
        raise ModelError(f"The family {family.name!r} has no sd to fit. Leave sd out.")


def read_records(
    text: str,
    data: Table,
    family: Family,
    sd: str | None = None,
    weights: Any = None,
    is_observed: bool = True,
) -> Records:
    if not isinstance(text, str):
        raise ModelError("Give the formula first and the table second: ('survived ~ z', table).")
    require_fittable(family, sd)
    table = as_table(data)
    formula = _linear_formula(text := for_table(text, table.columns), table)
    if formula.response is None:
        raise ModelError(f"{text!r} has no response. Write it like 'survived ~ z'.")
    require_known_mean(formula, text, False)
    spread = spread_formula(for_table(sd, table.columns) if isinstance(sd, str) else sd)
    for doubt in formula.doubts + (spread.doubts if spread else ()):
        raise ModelError(f"In {text!r}, {doubt}")
    return records_of(text, formula, spread, table, family, weights, is_observed)


def _linear_formula(text: str, table: pd.DataFrame) -> Formula:
    """Arithmetic on several names that are no columns is taken for a formula of R's nls."""
    right = grammar.tokens(text.partition("~")[2])
    names = (x for x, after in itertools.pairwise(right) if after.text not in ("(", "="))
    absent = dict.fromkeys(x.text for x in names if x.kind == "name" and x.text not in table)
    absent = {name: None for name in absent if name not in (*grammar.TRUTH, ".", "NA")}
    hint = ""
    if absent and any(x.text in ("*", "/", "^", "**") or x.text.startswith("SS") for x in right):
        hint = (
            f" If {listing(absent)} are parameters, as in R's nls, give their starting values: "
            f"parameters={{{next(iter(absent))!r}: 1, ...}}."
        )
    try:
        formula = parse_formula(text)
    except ModelError as error:
        raise type(error)(f"{error}{hint}") from None
    used = {*formula.variables, *(name for x in formula.removed for name in x.variables)}
    if hint and len(used.intersection(absent)) > 1:
        raise DataError(f"The table has no column {listing(absent)}, which {text!r} needs.{hint}")
    return formula


def records_of(
    text: str,
    formula: Formula,
    spread: Formula | None,
    table: pd.DataFrame,
    family: Family,
    weights: Any,
    is_observed: bool,
) -> Records:
    assert formula.response is not None
    factors = [formula.response, *formula.factors]
    factors += [x for x in (spread.factors if spread else ()) if FITTED not in x.variables]
    for factor in formula.removed:
        if set(factor.variables) <= set(table):
            factors.append(factor)
        else:
            absent = next(name for name in factor.variables if name not in table)
            raise DataError(
                f"{text!r} removes {factor.text!r}, but the table has no column {absent!r}."
                f"{suggestion(absent, table.columns)} Correct it, or take it out of the formula."
            )
    names = dict.fromkeys(name for factor in factors for name in factor.variables)
    if "NA" in names and "NA" not in table:
        raise ModelError(
            f"{text!r} has NA, which formulas lack. Leave those rows out of the table."
        )
    for name in sorted({"mean", "mu"} & set(spread.variables if spread else ()) - set(table)):
        raise DataError(f"The table has no column {name!r}. For the fitted mean, write {FITTED}.")
    every = {name: column(table, name, repr(text)) for name in names}
    is_kept = _complete_rows(factors, every, text)
    sizes = weights_of(formula, weights, table, every, is_kept)
    for values in sizes.values():
        is_kept &= values > 0
    if not is_kept.any():
        raise DataError(f"No row that {text!r} can use has a weight, or trials, above zero.")
    variables = {name: values[is_kept] for name, values in every.items()}
    index = table.index[is_kept]
    kinds = {x: table[x].dtype for x in names if isinstance(table[x].dtype, pd.CategoricalDtype)}
    logicals = {name for name in names if pd.api.types.infer_dtype(table[name]) == "boolean"}
    baselines = {x: table[x][is_kept].min() for x, kind in kinds.items() if kind.ordered}
    designs = [
        formula.fixed,
        *(x.design for x in formula.random),
        *([spread.fixed] if spread else []),
    ]
    for name in {f.text for x in designs for f in x.factors if not f.is_listed} & set(names):
        _check_text(name, variables[name], index, name in kinds)
    response = formula.response.informed(every)
    y = _outcomes(response, family, variables, index)
    sizes = {key: values[is_kept] for key, values in sizes.items()}
    if family.is_binary and list(sizes) == ["weights"] and (y % 1).any():
        sizes = {"trials": sizes["weights"]}
    if "trials" in sizes and not family.is_binary:
        raise ModelError(f"{response.text!r} is for family='binomial', and not {family.name!r}.")
    records = Records(
        text,
        dataclasses.replace(formula, response=response),
        family.for_trials("trials" in sizes),
        response.text,
        y,
        variables,
        index,
        np.flatnonzero(is_kept),
        int((~is_kept).sum()),
        spread,
        sizes.get("weights"),
        sizes.get("trials"),
        weights if isinstance(weights, str) else None,
        Columns(variables, every, set(kinds), logicals, baselines),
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


def spread_formula(sd: str | None, is_format_1: bool = False) -> Formula | None:
    if sd is None:
        return None
    parsed = parse_formula(sd, is_format_1) if isinstance(sd, str) else None
    is_random = parsed and (parsed.random or any(x.type == "re" for x in parsed.smooths))
    if parsed is None or is_random or () not in parsed.fixed.terms:
        raise ModelError(
            f"sd must be a formula with an intercept and no random effect, such as 'z', 's(z)' or "
            f"'{FITTED}'; not {sd!r}."
        )
    require_known_mean(parsed, sd, True)
    return parsed if parsed.factors else None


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
        raise DataError(
            f"{name!r} holds dates. For a trend, add a column of days or years. For a level of "
            f"each date, write C({name})."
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


def _outcomes(
    response: Factor, family: Family, variables: dict[str, np.ndarray], index: pd.Index
) -> np.ndarray:
    values = np.broadcast_to(evaluation.evaluate(response.tree, variables), len(index))
    if response.is_listed and (response.levels or not family.is_binary):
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
    is_bad, wanted = records.family.impossible(y)
    if (is_bad := is_bad & np.isfinite(y)).any() and records.is_observed:
        if records.family.is_binary and records.trials is None:
            wanted += (
                f"; for 'any', write I({name} > 0). Several trials are cbind(successes, failures), "
                "or a proportion with their number as weights="
            )
        raise DataError(
            f"{name!r} is {y[is_bad][0]:g} in row {listing(records.index[is_bad], 3)}. "
            f"A {records.family.name} response must be {wanted}."
        )
    records.require_finite(name, y)


def repeats_others(matrix: np.ndarray) -> np.ndarray:
    """For each column, whether those before it span it."""
    norms = np.linalg.norm(matrix, axis=0)
    triangle = scipy.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="raw")[1]
    sizes = np.abs(np.diag(triangle))
    return np.asarray(np.pad(sizes, (0, matrix.shape[1] - len(sizes))) < 1e-9)


def require_full_rank(
    matrix: np.ndarray, names: tuple[str, ...], text: str, needs_spare_row: bool = True
) -> None:
    rows, columns = matrix.shape
    if rows < columns + needs_spare_row:
        raise DataError(
            f"{text!r} has {columns} coefficients and only {rows} complete rows. Use fewer terms."
        )
    if (repeats := repeats_others(matrix)).any():
        raise DataError(
            f"In {text!r}, {listing(np.array(names)[repeats], 3)} is constant or repeats the "
            "terms before it in these rows, so it cannot be estimated. Take it out, or pool "
            "sparse levels with a random effect. If it is a power of a variable that lies far "
            "from zero, centre it, or use poly()."
        )
