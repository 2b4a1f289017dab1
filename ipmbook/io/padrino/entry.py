"""One parameter set of one published model, and what is doubtful in it."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ipmbook._checks import listing
from ipmbook.errors import ModelError, ReadWarning, _warn
from ipmbook.formula import arithmetic, printing
from ipmbook.formula.grammar import Call, Constant, Name
from ipmbook.io.padrino.model_rows import Tables, number, require_no_repeats
from ipmbook.io.padrino.names import Levels, Names, constant, parameter_sets, parsed, sides
from ipmbook.io.padrino.products import Factors
from ipmbook.io.padrino.yearly_draws import draws_in
from ipmbook.model.core import Core
from ipmbook.model.expression import Expression
from ipmbook.model.interface import core_of, definition_of, kernels_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.trait import RESERVED, Trait

_EVICTION = {
    "": "ignore",
    "stretched_domain": "ignore",
    "truncated_distributions": "truncate",
    "discrete_extrema": "nearer_end",
}
_MOST_PLAUSIBLE = 5.0
_CORRECT = "corrected=True"


class Kernel(NamedTuple):
    kernel: str
    source: str
    target: str
    formula: str
    is_birth: bool | None  # None where that is not known


def kernels_in(tables: Tables, births: Collection[str] | None) -> list[Kernel]:
    """P is survival, and F and C are sexual and clonal reproduction, with any suffix."""
    found = []
    for row in tables["IpmKernels"]:
        name = row["kernel_id"]
        is_birth = name[0] != "P" if re.fullmatch(r"[PFC](_.+)?", name) else None
        is_birth = is_birth if births is None else name in births
        found.append(Kernel(name, row["domain_start"], row["domain_end"], row["formula"], is_birth))
    return found


@dataclass(frozen=True)
class Entry:
    tables: Tables
    levels: Levels
    births: Collection[str] | None
    is_corrected: bool

    @property
    def _about(self) -> dict[str, str]:
        return self.tables["Metadata"][0]

    def _states(self) -> tuple[list[str], str, Trait]:
        """All the states, the one that is continuous, and its mesh."""
        vectors = self.tables["StateVectors"]
        bins = {row["expression"].removeprefix("n_"): row["n_bins"] for row in vectors}
        domains = [x for x in self.tables["ContinuousDomains"] if x["state_variable"] in bins]
        if len(domains) != 1:
            raise ModelError(f"It has {len(domains)} continuous states, and only one can be read.")
        state = domains[0]["state_variable"]
        for name in (x for x in bins if x != state and number(bins[x], f"n_bins of {x!r}") != 1):
            raise ModelError(f"The state {name!r} has {bins[name]} bins, but no limits.")
        lower, upper = (
            number(domains[0][side], f"The {side} limit") for side in ("lower", "upper")
        )
        count = number(bins[state], "The number of bins")
        return list(bins), state, Trait(state + "_" * (state in RESERVED), lower, upper, count)  # type: ignore[arg-type]

    def _eviction(self) -> str:
        about = self._about
        for key in ("has_time_lag", "has_age", "is_periodic"):
            if about.get(key, "").upper() == "TRUE":
                raise ModelError(f"It is marked {key}, and such models cannot be read.")
        for rule in {row["integration_rule"] for row in self.tables["IntegrationRules"]}:
            if rule != "midpoint":
                raise ModelError(f"It is integrated by {rule!r}, and only 'midpoint' is known.")
        rule = about.get("evict_type", "") * (about.get("eviction_used", "").upper() != "FALSE")
        if rule not in _EVICTION or (rule and about.get("evict_kernels")):
            raise ModelError(
                f"Its treatment of eviction, {rule!r}, is not known as it is used here."
            )
        return _EVICTION[rule]

    def model(self) -> IPM:
        notes: list[str] = []
        try:
            model = self._build(notes)
            if not core_of(model).cycle.required:
                notes += _doubts(model)
        except ModelError as error:
            raise type(error)(f"{self._about['ipm_id']} cannot be built. {error}") from None
        for note in dict.fromkeys(notes):
            _warn(note, ReadWarning)
        return model

    def _build(self, notes: list[str]) -> IPM:
        require_no_repeats(self.tables)
        sets = parameter_sets(self.tables)  # If they cannot be read, this says why.
        (states, state, trait), eviction = self._states(), self._eviction()
        draws, kernels = draws_in(self.tables), kernels_in(self.tables, self.births)
        variables = [name for draw in draws for name in draw.names]
        names = Names(self.tables, self.levels, state, trait, variables, eviction == "truncate")
        is_crowded = self._about.get("has_dd", "").upper() == "TRUE"
        names.crowding = [] if is_crowded and self.is_corrected else None
        factors = Factors(names, eviction, self.is_corrected)
        is_divided = all(kernel.is_birth is not None for kernel in kernels)
        routes: dict[bool, dict[tuple[str, str], Expression]] = {False: {}, True: {}}
        for kernel in kernels:
            for name in {kernel.source, kernel.target} - set(states):
                raise ModelError(
                    f"The kernel {kernel.kernel!r} uses the state {name!r}, which is not among "
                    f"those declared: {listing(states)}."
                )
            own, key = routes[is_divided and bool(kernel.is_birth)], (kernel.source, kernel.target)
            term = self._term(
                kernel, factors, names, len(states) > 1, kernel.target == state, notes
            )
            own[key] = own[key] + term if key in own else term
        if not kernels:
            raise ModelError("It has no kernels.")
        notes += self._conventions(factors, eviction, is_crowded)
        others = {x for levels in sets for x in levels.values()} - set(self.levels.values())
        for name in (x.kernel for x in kernels if others.intersection(x.kernel.split("_")[1:])):
            notes.append(
                f"The kernel {name!r} is named for another parameter set, but is added here."
            )

        P, F = (x if len(states) > 1 else x.get((state, state), 0) for x in routes.values())
        core = core_of(
            IPM(
                trait,
                P,
                F if is_divided else None,
                stages={x: trait if x == state else None for x in states} if states[1:] else None,
                eviction="boundary" if self.is_corrected and eviction == "nearer_end" else eviction,
                density=_density(names, state if states[1:] else None),
            )
        )
        draws = [x._replace(names=tuple(map(names.free_name, x.names))) for x in draws]
        return model_from(
            Core(core.cycle.changed(draws=tuple(draws), is_inherited=True), core.parameters)
        )

    def _term(
        self,
        kernel: Kernel,
        factors: Factors,
        names: Names,
        is_literal: bool,
        has_size: bool,
        notes: list[str],
    ) -> Expression:
        """A transition has the width of a bin in it once. `is_literal` keeps any other count."""
        width, each = Name(names.width), list(factors.split(parsed(sides(kernel.formula)[1])))
        extra = (each.count(width) - has_size) * (is_literal and not self.is_corrected)
        if extra:
            notes.append(
                f"The kernel {kernel.kernel!r} is {'multiplied' if extra > 0 else 'divided'} by "
                f"the width of a bin, so results depend on the mesh. {_CORRECT} leaves that out."
            )
        others = [x for x in each if x != width] + [width] * extra
        return factors.product(others + [Call("/", (Constant(1), width))] * -extra, has_size)

    def _conventions(self, factors: Factors, eviction: str, is_crowded: bool) -> Iterator[str]:
        if eviction == "nearer_end":
            if any(definition_of(part).is_density for part in factors.parts.values()):
                raise ModelError("discrete_extrema can be read only for a plain distribution.")
            if not self.is_corrected:
                yield (
                    "Evicted individuals go to the end that is nearer to their parent, which can "
                    f"be the wrong one. {_CORRECT} sends them to the end that they passed."
                )
        if is_crowded and not self.is_corrected:
            yield (
                "It is marked as density-dependent, but its sum is over the mesh, so no rate "
                f"depends on the population. {_CORRECT} makes it a sum over individuals."
            )
        yield from factors.notes


def _density(names: Names, stage: str | None) -> str | dict[str, str | float] | None:
    """What the model sums over its population, with its parameters at their published values."""
    if not names.crowding:
        return None
    if len(set(names.crowding)) > 1:
        raise ModelError("It has several sums over the population, and N can be only one.")
    values = {name: constant(value) for name, value in names.parameters.items()}
    text = printing.text(arithmetic.substituted(names.crowding[0], values))
    return {stage: text} if stage else text


def _doubts(model: IPM) -> Iterator[str]:
    cycle = core_of(model).cycle
    entered = {flow.target for flow in cycle.flows}
    for stage in (x for i, x in enumerate(cycle.space.stages) if i not in entered):
        yield f"Nothing enters the state {stage.name!r}."
    if (rate := kernels_of(model).perron.root) > _MOST_PLAUSIBLE:
        yield f"A growth rate of {rate:.4g} is hard to believe. Compare the model with its paper."
