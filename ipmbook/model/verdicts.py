"""Whether an answer depends on the mesh, the limits, extrapolation or an undeclared grouping.

For each risk that the screen has noted, the answer is found again from a variant of the model that
is free of that risk. If it moves by more than its tolerance, there is a problem. That is an error
where the cause was left to a default, and a warning where the user or a source chose it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ipmbook._batch import held_warnings
from ipmbook._checks import listing
from ipmbook.errors import (
    ConvergenceError,
    EvictionWarning,
    FitWarning,
    MeshWarning,
    ModelError,
    SurvivalWarning,
    _warn,
)
from ipmbook.model.core import Core
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.limits import is_straight
from ipmbook.model.random_effects import how_to_declare
from ipmbook.model.risks import Risk, Risks, is_outermost, noting
from ipmbook.model.tolerances import Change, Figures, growth_figure, largest_change
from ipmbook.model.trait import Trait, is_automatic
from ipmbook.model.variants import (
    affordable,
    declared_as,
    factors_for,
    finer_traits,
    held_beyond_data,
    widened,
)

Answer = Callable[[list[Core]], Figures]  # the analysis, run on other versions of its models

_MOST_BINS, _MOST_FLOATS = 4000, 80_000_000  # of the variants, taken together
_WIDENINGS = (0.25, 0.5, 1.0)  # each is a share of the range that the one before has reached
_SETTLED = 0.05  # of the tolerance: the last step of widening moves the answer by less
_PROBLEM = 1 - _SETTLED  # of the tolerance, since a variant is not exact either
_STUCK = 0.2  # A limit that moves by less than this share of the range has not been tried.
_UNRESOLVED = 0.01  # the share whose transition may stay narrower than the finest bins
# A straight line cannot turn beyond its data, which makes holding it there the poorer guess.
_LEEWAY_OF_LINES = 4
# Answers other than a growth rate lean on the few who are just beyond the largest that was seen.
# For those a line is trusted over this share of the range of its data.
_MARGIN_OF_LINES = 0.25
_SMALL_CHANGE = 0.05  # in a parameter, as a share of it


class Problem(NamedTuple):
    size: float  # of its effect, as a multiple of the tolerance
    message: str
    warning: type[Warning] | None  # None for an error


class _Trial(NamedTuple):
    """What a variant gave."""

    cycle: LifeCycle
    figures: Figures
    risks: Risks


def judge(
    cores: list[Core], risks: Risks, answer: Answer, figures: Figures, key: Hashable = None
) -> None:
    """Raise or warn if the `figures` that `cores` gave depend on any of their `risks`.

    With a `key` for the question, a small change of a model that has passed is not tried again.
    """
    memory = cores[0].cycle.passed if key and len(cores) == 1 else {}
    if key in memory and _is_small_change(cores[0], risks, *memory[key]):
        return
    found = _Comparison(cores, risks, answer, figures).problems()
    if sum(problem.size for problem in found) < _PROBLEM / 2:
        memory[key] = cores[0].parameters | cores[0].fixed, risks
    found = _serious(found)
    for problem in (x for x in found if x.warning is None):
        raise ModelError(problem.message)
    for problem in found:
        assert problem.warning is not None
        _warn(problem.message, problem.warning)


def check(core: Core, answer: Answer, key: Hashable = None) -> None:
    """Screen one model as it gives this answer, and judge any risks. Not within an analysis."""
    if is_outermost():
        with noting() as risks:
            figures = answer([core])
        if risks:
            judge([core], risks, answer, figures, key)


def problems_of(core: Core, answer: Answer) -> list[str]:
    """What `check` would raise or warn of."""
    with noting() as risks:
        figures = answer([core])
    return [x.message for x in _serious(_Comparison([core], risks, answer, figures).problems())]


def growth_of(cores: list[Core]) -> Figures:
    """The `Answer` that is one model's growth rate."""
    cores[0].kernels.screen()
    return growth_figure(cores[0].kernels.perron.root)


def _serious(found: list[Problem]) -> list[Problem]:
    """Those that are too large alone; or else the largest, if together they are."""
    found = sorted(found, key=lambda problem: -problem.size)
    alone = [problem for problem in found if problem.size > _PROBLEM]
    return alone or (found[:1] if sum(problem.size for problem in found) > 1 else [])


def _is_small_change(core: Core, risks: Risks, values: dict[str, object], passed: Risks) -> bool:
    def is_near(new: object, old: object) -> bool:
        if isinstance(new, float | int) and isinstance(old, float | int):
            return abs(new - old) <= _SMALL_CHANGE * abs(old)
        return new == old

    own = core.parameters | core.fixed
    return (
        own.keys() == values.keys()
        and all(is_near(own[name], value) for name, value in values.items())
        and all(x in passed and risks[x].share < 1.5 * passed[x].share for x in risks)
    )


def _effect(change: Change) -> str:
    return f"{change.name} would be {change.after:.4g}, and not {change.before:.4g}"


def _of_kind(risks: Risks, *kinds: str) -> list[Risk]:
    """With the one that most are exposed to first."""
    return sorted((x for x in risks if x.kind in kinds), key=lambda x: -risks[x].share)


def _call(traits: Sequence[Trait], with_bins: bool) -> str:
    each = (
        f"Trait({x.name!r}, {x.lower:.4g}, {x.upper:.4g}"
        + (f", bins={x.bins})" if with_bins else ")")
        for x in traits
    )
    return " and ".join(each)


class _Comparison:
    """Models on one mesh, and their answer, beside their variants."""

    def __init__(self, cores: list[Core], risks: Risks, answer: Answer, figures: Figures) -> None:
        self._cores, self._risks, self._answer, self._figures = cores, risks, answer, figures
        self._cycle = cores[0].cycle
        self._most_floats = _MOST_FLOATS / len(cores)

    def problems(self) -> list[Problem]:
        kinds = [self._of_mesh, self._of_limits, self._of_data, self._of_survival, self._of_totals]
        return [problem for of_kind in [self._of_groupings, *kinds] for problem in of_kind()]

    def _problem(self, size: float, message: str, kind: type[Warning], is_chosen: bool) -> Problem:
        return Problem(size, message, kind if is_chosen or self._cycle.is_inherited else None)

    def _change(self, trial: _Trial) -> Change:
        return largest_change(self._figures, trial.figures)

    def _try(self, change: Callable[[LifeCycle], LifeCycle]) -> _Trial | None:
        """None if the variant is not a valid model, as when a logarithm's argument passes zero."""
        try:
            with noting() as risks, held_warnings():
                cycles = {id(core.cycle): core.cycle for core in self._cores}
                cycles = {key: change(cycle) for key, cycle in cycles.items()}
                variants = [replace(x, cycle=cycles[id(x.cycle)], original=x) for x in self._cores]
                return _Trial(variants[0].cycle, self._answer(variants), risks)
        except (ModelError, ConvergenceError):
            return None

    def _on(self, traits: Sequence[Trait]) -> _Trial | None:
        return self._try(lambda cycle: cycle.with_traits(tuple(traits)))

    def _of_mesh(self) -> Iterator[Problem]:
        if not (causes := _of_kind(self._risks, "narrow") + _of_kind(self._risks, "rough")):
            return
        finest = _Trial(self._cycle, self._figures, self._risks)
        for tried in itertools.count():
            floats = affordable(finest.cycle, finest.risks, self._most_floats)
            traits = finer_traits(finest.cycle, factors_for(finest.risks), _MOST_BINS, floats)
            if traits is None or (trial := self._on(traits)) is None:
                break
            step, finest = largest_change(finest.figures, trial.figures), trial
            if (tried or step.size < _PROBLEM) and not self._unresolved(finest):
                break
        rate, name = causes[0].rate, causes[0].variable
        trait = next(x for x in self._cycle.space.traits if x.name == name)
        change = self._change(finest)
        if (left := self._unresolved(finest)) and change.size <= _PROBLEM:
            message = (
                f"{left[0].rate!r} is too narrow for any mesh of {left[0].variable!r} that can be "
                "tried, so the answer cannot be checked. Narrow the limits, or take the logarithm "
                "of the trait. If everyone has the mean, give sd=0. To accept a mesh, give bins=."
            )
            yield self._problem(math.inf, message, MeshWarning, not is_automatic(trait))
            return
        finer = [x for x in finest.cycle.space.traits if x not in self._cycle.space.traits]
        message = (
            f"The {trait.bins:,} bins of {name!r} are too few for {rate!r}: on a finer mesh "
            f"{_effect(change)}. Use {_call(finer, True)}."
        )
        part = self._cycle.parts.get(rate)
        if part and part.family.name in ("gamma", "beta") and self._cycle.integration != "cdf":
            message += " If its density is infinite at a limit, use integration='cdf' instead."
        yield self._problem(change.size, message, MeshWarning, not is_automatic(trait))

    def _unresolved(self, trial: _Trial) -> list[Risk]:
        return [x for x in _of_kind(trial.risks, "narrow") if trial.risks[x].share > _UNRESOLVED]

    def _wider(self, trial: _Trial, share: float) -> _Trial | None:
        """With each limit that individuals pass moved out by `share`, or by less if it must be."""
        sides = sorted({(x.variable, x.kind) for x in _of_kind(trial.risks, "lower", "upper")})
        widest = None
        for name, side in sides:
            cycle = (widest or trial).cycle
            for part in (share, share / 4, share / 16):
                own = cycle.space.traits
                traits = [widened(cycle, x, side, part) if x.name == name else x for x in own]
                if traits == own:
                    break
                if cycle.floats_with(traits) <= self._most_floats and (found := self._on(traits)):
                    widest = found
                    break
        return widest

    def _of_limits(self) -> Iterator[Problem]:
        if not (causes := _of_kind(self._risks, "lower", "upper")):
            return
        widest, steps = _Trial(self._cycle, self._figures, self._risks), []
        for share in _WIDENINGS:
            if (trial := self._wider(widest, share)) is None:
                break
            steps.append(largest_change(widest.figures, trial.figures).size)
            widest = trial
            if len(steps) > 1 and steps[-1] < _SETTLED:
                break
        wider = [x for x in widest.cycle.space.traits if x not in self._cycle.space.traits]
        change, other = self._change(widest), "with wider limits"
        remedy = (
            f"Use {_call(wider, not all(is_automatic(x) for x in self._cycle.space.traits))}. Or if"
        )
        causes.sort(key=lambda cause: not self._widening(cause, widest))
        is_rule_open = self._cycle.eviction in ("rescale", "ignore")  # as when nobody gave one
        left = _of_kind(widest.risks, "lower", "upper")
        stuck = [cause for cause in left if self._widening(cause, widest) < _STUCK]
        if change.size <= _PROBLEM and is_rule_open and stuck:
            # Some limit cannot be moved far enough, so see whether the rule of eviction matters.
            at_boundary = self._with_rule("boundary")
            if change.size < at_boundary.size < math.inf:
                causes, change = stuck, at_boundary
                other, remedy = "with eviction='boundary'", "If"
        cause = causes[0]
        message = (
            f"{cause.rate!r} evicts individuals past the {cause.kind} limit of {cause.variable!r}: "
            f"{other} {_effect(change)}. {remedy} the limits are true bounds, say what becomes of "
            "the evicted: IPM(..., eviction='rescale'), 'boundary' or 'ignore'."
        )
        yield self._problem(change.size, message, EvictionWarning, False)

    def _with_rule(self, eviction: str) -> Change:
        trial = self._try(lambda cycle: cycle.changed(eviction=eviction))
        return self._change(trial) if trial else Change(math.inf)

    def _widening(self, risk: Risk, trial: _Trial) -> float:
        """How far the variant has moved the limit of this risk, as a share of the range."""
        before, after = (
            next(trait for trait in cycle.space.traits if trait.name == risk.variable)
            for cycle in (self._cycle, trial.cycle)
        )
        distance = abs(getattr(after, risk.kind) - getattr(before, risk.kind))
        return float(distance / (before.upper - before.lower))

    def _held(self, risks: list[Risk]) -> Change:
        """The effect of `clamp=True`, with a size that allows for straight lines."""
        change = self._held_from(risks, 0.0)
        if not all(map(self._is_straight, risks)):
            return change
        size = change.size
        if size > _PROBLEM and not self._figures[change.name].is_growth_rate:
            size = min(size, self._held_from(risks, _MARGIN_OF_LINES).size)
        return change._replace(size=size / _LEEWAY_OF_LINES)

    def _held_from(self, risks: list[Risk], margin: float) -> Change:
        trial = self._try(lambda cycle: held_beyond_data(cycle, risks, margin))
        return self._change(trial) if trial else Change(0.0)

    def _is_straight(self, risk: Risk) -> bool:
        parts = (x for core in self._cores for x in core.cycle.parts.values())
        own = (x for part in parts if part.prefix == risk.rate for x in part.predictors)
        return all(is_straight(predictor, risk.variable) for predictor in own)

    def _of_data(self) -> Iterator[Problem]:
        causes = _of_kind(self._risks, "data")
        for is_line in (False, True):
            if own := [cause for cause in causes if self._is_straight(cause) == is_line]:
                yield self._of_extrapolation(own)

    def _of_extrapolation(self, causes: list[Risk]) -> Problem:
        change = self._held(causes)
        if len(causes) > 1 and change.size > _PROBLEM / 3:
            sizes = {cause: self._held([cause]).size for cause in causes}
            causes = sorted(causes, key=lambda cause: -sizes[cause])
            causes = causes[:1] + [cause for cause in causes[1:] if sizes[cause] > _PROBLEM / 4]
        rate, variable = causes[0].rate, causes[0].variable
        parts = (part for core in self._cores for part in core.cycle.parts.values())
        low, high = next(x.ranges[variable] for x in parts if x.prefix == rate and x.ranges)
        message = (
            f"{rate!r} is extrapolated beyond its data, in which {variable!r} runs from {low:.4g} "
            f"to {high:.4g}: if it were held constant there, {_effect(change)}. Fit "
            f"{listing(dict.fromkeys(x.rate for x in causes))} with clamp=True for that, or with "
            "clamp=False to trust the curve."
        )
        return self._problem(change.size, message, FitWarning, False)

    def _of_groupings(self) -> Iterator[Problem]:
        """The effects are tried averaged over, and then, if that changes little, as lifelong."""
        for _, rate, group in _of_kind(self._risks, "grouping"):
            changes = {}
            for meaning in ("average", "lifelong"):
                trial = self._try(functools.partial(declared_as, group=group, meaning=meaning))
                if trial is not None:
                    changes[meaning] = self._change(trial)
                    if changes[meaning].size > _PROBLEM:
                        break
            size, effect = math.inf, ""
            if changes:
                meaning = max(changes, key=lambda x: changes[x].size)
                size, effect = (
                    changes[meaning].size,
                    f": as {meaning!r}, {_effect(changes[meaning])}",
                )
            message = (
                f"The random effects of {group!r} in {rate!r} would be taken as zero{effect}. "
                f"{how_to_declare(group)}"
            )
            yield self._problem(size, message, FitWarning, False)

    def _of_survival(self) -> Iterator[Problem]:
        for risk in _of_kind(self._risks, "survival"):
            message = (
                f"Survival is above 1 in states that the population reaches, by "
                f"{self._risks[risk].share:.2g} for each individual. Move reproduction, clonal "
                "too, from P into F; or keep survival below 1, as family='bernoulli' does."
            )
            yield self._problem(math.inf, message, SurvivalWarning, False)

    def _of_totals(self) -> Iterator[Problem]:
        evicting = {risk.rate for risk in _of_kind(self._risks, "lower", "upper")}
        for risk in _of_kind(self._risks, "total"):
            is_scaled = self._cycle.eviction not in ("ignore", "truncate")
            size = self._with_rule("ignore" if is_scaled else "rescale").size
            if size > _PROBLEM or risk.rate in evicting:
                size = math.inf  # What seems to be evicted may be no part of the density.
            fate = "scaled" if is_scaled else "taken as it is"
            message = (
                f"The density of {risk.rate!r} does not integrate to 1. Where it should be 0, "
                f"multiply it by a condition such as ({risk.variable}_next >= 0); and write any "
                "factor as a Rate. Or give IPM(..., eviction='rescale') to have it scaled to 1, "
                "or 'ignore' to take it as it is."
            )
            if self._cycle.is_eviction_chosen or self._cycle.is_inherited:
                message = f"The density of {risk.rate!r} does not integrate to 1, and is {fate}."
            yield self._problem(size, message, MeshWarning, self._cycle.is_eviction_chosen)
