"""Reads the rates, transitions and tables given to `fit_joint` into records."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing, named
from ipmbook.errors import DataError, ModelError
from ipmbook.families import Family, family_named
from ipmbook.fit.cautions import are_weights_unclear
from ipmbook.fit.free.expression_records import read_expressions, read_free_records, require_no_link
from ipmbook.fit.integrated.counts import WHAT, Counts
from ipmbook.fit.integrated.covariates import read_environment, with_environment
from ipmbook.fit.integrated.recaptures import Recaptures
from ipmbook.fit.integrated.releases import Releases
from ipmbook.fit.records import Records, read_records, require_fittable
from ipmbook.formula.grammar import FITTED
from ipmbook.formula.terms import Formula, for_table, parse_formula
from ipmbook.model.limits import Clamp
from ipmbook.model.readings import unclear_weights
from ipmbook.model.tables import as_table


class Request(NamedTuple):
    formula: str
    family: Family
    is_transition: bool
    sd: str | None = None
    weights: str | None = None
    clamp: Clamp = None
    parameters: Mapping[str, float] | None = None
    outcome: str | None = None
    averaged: bool = False

    def for_table(self, table: pd.DataFrame) -> "Request":
        if self.parameters is not None:
            return self
        sd = for_table(self.sd, table.columns) if isinstance(self.sd, str) else self.sd
        return self._replace(formula=for_table(self.formula, table.columns), sd=sd)

    @property
    def parsed(self) -> Formula:
        if self.parameters is None:
            return parse_formula(self.formula)
        return read_expressions(self.formula, self.sd, self.parameters, self.family)[0]

    def records(self, table: pd.DataFrame, is_observed: bool = True) -> Records:
        rest = self.sd, self.weights, is_observed
        if self.parameters is None:
            return read_records(self.formula, table, self.family, *rest)
        return read_free_records(self.formula, table, self.family, self.parameters, *rest)

    @property
    def covariates(self) -> set[str]:
        of_sd = parse_formula(self.sd).variables if self.sd and self.parameters is None else ()
        return {*self.parsed.variables, *of_sd} - {FITTED}

    @property
    def outcomes(self) -> tuple[str, ...]:
        response = self.parsed.response
        return response.variables if response else ()


@dataclass(frozen=True)
class Specification:
    requests: dict[str, Request]
    records: dict[str, Records]
    rows: dict[str, np.ndarray]  # where each rate's observations stand among all tables' rows
    alternatives: np.ndarray  # (records, most rows in one), padded with -1
    row_count: int
    fingerprint: str  # equal for fits to the same outcomes of the same records
    releases: Releases | None
    counts: Counts | None
    environment: pd.DataFrame | None
    years: np.ndarray | None = None  # that are to have random effects, if no counts say so


def _request(name: str, given: Any, is_transition: bool) -> Request:
    """From a dict of the arguments of `fit_rate` or `fit_transition`, or the first few in order."""
    keys = ["formula", *["sd"] * is_transition, "family", "link", "weights", "clamp", "parameters"]
    keys += ["outcome", "averaged"]
    given = [given] if isinstance(given, str) else given
    if isinstance(given, tuple | list) and len(given) <= 3:
        given = dict(zip(keys, given, strict=False))
    own = dict(given) if isinstance(given, Mapping) else {}
    family = own.get("family", "normal" if is_transition else None)
    if not isinstance(own.get("formula"), str) or family is None or set(own) - set(keys):
        raise ModelError(
            f"Cannot read {name!r}. Give a rate as (formula, family), and a transition as a "
            "formula or as (formula, terms of its log sd, family). Or give a dict with any of "
            f"{listing(keys)}; a rate needs the first two."
        )
    chosen = family_named(family, own.get("link"), is_transition)
    require_fittable(chosen, own.get("sd"))
    if (parameters := own.get("parameters")) is not None:
        require_no_link(chosen, own.get("link"))
    weights = own.get("weights")
    request = Request(
        own["formula"],
        chosen,
        is_transition,
        sd=own.get("sd"),
        weights=weights,
        clamp=own.get("clamp"),
        parameters=parameters,
        outcome=own.get("outcome"),
        averaged=bool(own.get("averaged")),
    )
    if weights is not None and not (isinstance(weights, str) and request.parsed.response):
        raise ModelError(f"The weights of {name!r} must name a column, and need a response.")
    return request


def _requests(rates: Mapping[str, Any], transitions: Mapping[str, Any]) -> dict[str, Request]:
    if not isinstance(rates, Mapping) or not isinstance(transitions, Mapping):
        raise ModelError("Give rates and transitions as dicts, by name.")
    if both := set(rates) & set(transitions):
        raise ModelError(f"{listing(both)} is both a rate and a transition. Rename one.")
    requests = {
        named(name, "A rate"): _request(name, given, name in transitions)
        for name, given in {**rates, **transitions}.items()
    }
    if not requests:
        raise ModelError("There is nothing to fit. Give rates= or transitions=.")
    return requests


def is_by_rate(data: Any) -> bool:
    """Whether it is a dict of tables, and not of columns."""
    return isinstance(data, Mapping) and any(isinstance(t, pd.DataFrame) for t in data.values())


def _tables(data: Any, names: list[str]) -> list[tuple[pd.DataFrame, list[str]]]:
    """Each distinct table, with the rates that are fitted to it."""
    if not is_by_rate(data):
        return [(as_table(data), names)]
    if set(data) != set(names):
        raise DataError(f"Give a table for each of {listing(names)}; got {listing(data)}.")
    distinct = {id(data[name]): data[name] for name in names}.values()
    return [(as_table(t), [name for name in names if data[name] is t]) for t in distinct]


def _with_alternatives(
    table: pd.DataFrame, requests: list[Request]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Repeat a row as 0 and 1 where it lacks a binary outcome that another rate depends on.

    Gives the longer table, and the row that each of its rows came from.
    """
    origin = np.arange(len(table))

    def has(names: set[str]) -> np.ndarray:
        return np.asarray(table.reindex(columns=list(names)).notna().all(axis=1))

    for request in requests:
        response = request.parsed.response
        is_bernoulli = request.family.is_binary and request.weights is None
        if not is_bernoulli or response is None or response.text not in table:
            continue
        name = response.text
        users = [
            has(r.covariates - {name} | set(r.outcomes)) for r in requests if name in r.covariates
        ]
        is_open = ~has({name}) & has(request.covariates) & np.any(users, axis=0)
        if is_open.any():
            rows = np.repeat(np.arange(len(table)), 1 + is_open)
            is_second = np.append(False, np.diff(rows) == 0)
            table, origin = table.iloc[rows], origin[rows]
            known = table[name].astype("Float64").to_numpy(float, na_value=np.nan)
            table = table.assign(**{name: np.where(is_open[rows], is_second, known)})
    return table, origin


def _without_outcomes(request: Request, table: pd.DataFrame) -> Records:
    """Records for a rate that is seen only through counts or recaptures. Their `y` is a guess."""
    guessed = request._replace(formula="`(outcome)` ~ " + request.parsed.right)
    records = guessed.records(table.assign(**{"(outcome)": 0}), is_observed=False)
    guess = 0.5 if request.family.is_binary else request.family.limits[0] + 0.2
    return dataclasses.replace(records, text=request.formula, y=records.y + guess)


def _unobserved(
    requests: Mapping[str, Request],
    recaptures: Recaptures | None,
    counts: Counts | None,
    environment: pd.DataFrame | None,
) -> tuple[dict[str, Records], Releases | None]:
    names, releases = [name for name, request in requests.items() if not request.outcomes], None
    if recaptures is not None:
        for name in (own := recaptures._marked.rates.values()):
            if name not in names or not requests[name].family.is_binary:
                raise ModelError(
                    f"The recaptures need a Bernoulli rate {name!r} with no response, such as "
                    f"rates={{{name!r}: ('~ 1', 'bernoulli')}}."
                )
        needs = {name: requests[name].covariates for name in own}
        releases = recaptures._marked.expand(needs, environment)
    tables = dict(releases.tables if releases else {})
    for name in [name for name in names if name not in tables]:
        if counts is None or not requests[name].family.is_discrete:
            raise ModelError(
                f"{requests[name].formula!r} has no response. Write it like 'survived ~ z'. Only a "
                "probability or a count can be estimated from counts or recaptures alone."
            )
        tables[name] = with_environment(counts._steps, environment, requests[name].covariates, WHAT)
        if absent := sorted(requests[name].covariates - set(tables[name])):
            raise DataError(
                f"{name!r} has no response, so it can use only the variables of the counts and the "
                f"environment, and not {listing(absent)}. For N or a trait, give it records of its "
                "own, or multiply it in the model by a written rate of that variable."
            )
    return {name: _without_outcomes(requests[name], tables[name]) for name in names}, releases


def specify(
    data: Any,
    rates: Mapping[str, Any],
    transitions: Mapping[str, Any],
    recaptures: Recaptures | None = None,
    counts: Counts | None = None,
    environment: Any = None,
) -> Specification:
    requests, environment = _requests(rates, transitions), read_environment(environment)
    records, releases = _unobserved(requests, recaptures, counts, environment)
    observed = [name for name in requests if name not in records]
    if data is not None and not observed:
        raise ModelError(
            "data would have no effect, since no formula has a response. Write one, as in "
            "'survived ~ z'; or give None as the data."
        )
    rows, origins, digests = {}, np.zeros(0, int), []
    for given, names in _tables(data, observed) if observed else ():
        for name in names:
            requests[name] = requests[name].for_table(given)
        table, origin = _with_alternatives(given, [requests[name] for name in names])
        for name in names:
            records[name] = own = requests[name].records(table)
            own.warn_of_assumption()
            is_open = requests[name].is_transition and not requests[name].averaged
            if is_open and are_weights_unclear(own, None):
                raise ModelError(unclear_weights(name))
            rows[name] = len(origins) + own.positions
            # An outcome that was only filled in was not observed.
            source = given.reindex(columns=list(requests[name].outcomes)).notna().all(axis=1)
            is_seen = source.to_numpy()[origin[own.positions]]
            where, first = np.unique(origin[own.positions][is_seen], return_index=True)
            seen = np.column_stack([where, own.y[is_seen][first]])
            digests.append(hashlib.sha256(seen.tobytes()).hexdigest())
        origins = np.append(origins, origins.max(initial=-1) + 1 + origin)

    fitted = np.concatenate([np.zeros(0, int), *rows.values()])
    used = np.flatnonzero(np.isin(origins, origins[fitted]))
    _, first, record = np.unique(origins[used], return_index=True, return_inverse=True)
    place = np.arange(len(used)) - first[record]
    alternatives = np.full((len(first), place.max(initial=0) + 1), -1)
    alternatives[record, place] = used
    fingerprint = hashlib.sha256("".join(sorted(digests)).encode() + origins[used[first]].tobytes())
    records = {name: records[name] for name in requests}
    return Specification(
        requests,
        records,
        rows,
        alternatives,
        len(origins),
        fingerprint.hexdigest(),
        releases,
        counts,
        environment,
    )
