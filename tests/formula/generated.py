"""Random formulas, a synthetic table for them, and the comparison with what R makes of them."""

import warnings

import numpy as np
import pandas as pd

import ipmbook as ipm

ROWS = 400
NUMBERS = ["z", "w", "mass.2020", "`area (cm^2)`", "age"]
CATEGORIES = ["site", "plot", "wet", "factor(age)", "as.factor(plot)", "I(plot)"]


def table():
    rng = np.random.default_rng(1)
    columns = {name.strip("`"): rng.uniform(0.5, 4, ROWS).round(3) for name in NUMBERS}
    columns |= {
        "age": rng.integers(1, 4, ROWS),
        "site": rng.choice(["a", "b", "c"], ROWS),
        "plot": pd.Categorical(rng.choice([2, 5, 10], ROWS)),
        "wet": rng.random(ROWS) < 0.5,
        "gappy": np.where(rng.random(ROWS) < 0.2, np.nan, rng.uniform(0.5, 4, ROWS).round(3)),
        "y": rng.normal(size=ROWS).round(3),
    }
    return pd.DataFrame(columns)


def _pick(rng, options):
    chosen = options[rng.integers(len(options))]
    return chosen() if callable(chosen) else chosen


def number(rng, depth):
    """With few brackets, so that precedence decides."""

    def inner():
        return number(rng, depth - 1)

    def plain():
        return _pick(rng, [*NUMBERS, "gappy"])

    def joined():
        return f"{inner()} {_pick(rng, ['+', '-', '*', '+', '-', '*'])} {inner()}"

    forms = [
        *[joined] * 4,
        lambda: f"{inner()} {_pick(rng, ['/', '%%', '%/%'])} {_pick(rng, ['1.37', '0.7071'])}",
        lambda: f"{inner()} / {plain()}",
        lambda: f"{plain()}{_pick(rng, ['^', '**'])}{_pick(rng, ['2', '-1', '.5', '-2^-1', '2L'])}",
        lambda: f"-{inner()}",
        lambda: f"({inner()})",
        lambda: f"({condition(rng, depth - 1)}) * {plain()}",
        lambda: f"{_pick(rng, ['log', 'sqrt', 'log1p', 'log10', 'exp', 'floor'])}({plain()})",
        lambda: f"{_pick(rng, ['abs', 'sin', 'tanh', 'plogis', 'pnorm', 'atan'])}({inner()})",
        lambda: f"log({plain()}, {_pick(rng, ['2', 'base = 10'])})",
        lambda: f"{_pick(rng, ['pmin', 'pmax'])}({inner()}, {plain()})",
        lambda: f"ifelse({condition(rng, depth - 1)}, {inner()}, 1e-1)",
        lambda: f"cos(pi * {plain()} / 5)",
    ]
    return _pick(rng, forms) if depth > 0 else plain()


def condition(rng, depth):
    def inner():
        return condition(rng, depth - 1)

    def compared():
        sign = _pick(rng, ["<", ">", "<=", ">="])
        return f"{number(rng, depth - 1)} {sign} {_pick(rng, ['2.0123', '1.5077', 'w + 0.0123'])}"

    leaves = [
        *[compared] * 5,
        "wet",
        "wet == TRUE",
        "site == 'a'",
        'site != "b"',
        "site %in% c('a', 'c')",
        "age %in% 2:3",
        "age == 2",
    ]
    forms = [
        *[lambda: f"{inner()} {_pick(rng, ['&', '|'])} {inner()}"] * 4,
        lambda: f"!{inner()}",
        lambda: f"({inner()})",
    ]
    return _pick(rng, leaves + forms * 2 * (depth > 0))


def terms(rng, depth):
    def inner():
        return terms(rng, depth - 1)

    leaves = [
        *NUMBERS,
        *CATEGORIES[:3] * 2,
        lambda: _pick(rng, CATEGORIES),
        *[lambda: f"I({number(rng, 3)})"] * 3,
        *[lambda: f"I({condition(rng, 2)})"] * 3,
        lambda: f"({number(rng, 0)} > 2.0123)",
        lambda: f"{_pick(rng, ['scale', 'log'])}({number(rng, 0)})",
    ]
    signs = [" + "] * 6 + [":", ":", " * ", " * ", " / ", " %in% ", " - "]
    forms = [
        *[lambda: f"{inner()}{_pick(rng, signs)}{inner()}"] * 6,
        lambda: f"({inner()} + {inner()})",
        lambda: f"({inner()} + {inner()})^2",
        lambda: _pick(rng, leaves),
    ]
    return _pick(rng, forms if depth > 0 else leaves)


def formulas(count, seed):
    rng = np.random.default_rng(seed)
    forms = ["y ~ {}"] * 5 + ["y ~ {} - 1", "y ~ 0 + {}", "y ~ -1 + {}", "y ~ {} + 0"]
    return [_pick(rng, forms).format(terms(rng, rng.integers(1, 3))) for _ in range(count)]


def verdict(formula, data, answer):
    """ "same columns", "same span", "refused" where R has a column of NA; or what differs.

    R's `answer` has the rows used, the rank, each column's sum when weighted by the sine of the
    row's number, and the same sum of the fitted values.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=ipm.errors.InputWarning):
            fit = ipm.fit_rate(formula, data, "normal")
    except (ipm.errors.DataError, ipm.errors.ModelError) as error:
        is_deficient = "error" in answer or not 0 < answer["rank"] == len(answer["columns"])
        return "refused" if is_deficient else f"R fits it: {error}"
    if "error" in answer:
        return f"R refuses it: {answer['error']}"
    weights = np.sin(1 + fit.data.index.to_numpy())
    found = fit.rows, len(fit.coef), weights @ fit.predict(fit.data)
    if not np.allclose(found, [answer[key] for key in ["rows", "rank", "fitted"]], 0, 1e-6):
        return f"{found} differs from {answer}"
    columns = np.sort(weights @ fit._records.matrix(fit._estimates.mean.fixed))
    is_same = len(columns) == len(answer["columns"]) and np.allclose(
        columns, np.sort(answer["columns"]), 1e-8, 1e-8
    )
    return "same columns" if is_same else "same span"
