"""How long NUTS runs: until its chains have converged, or on from an earlier run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.fit.bayes.chain_checks import FULL_LENGTH
from ipmbook.fit.bayes.forms import with_blanks
from ipmbook.fit.bayes.log_posterior import Joint, report_draws
from ipmbook.fit.bayes.netcdf import Contents
from ipmbook.fit.bayes.nuts import Chains
from ipmbook.model.interface import core_of

_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.9, 0.99
_MOST_EXTENSIONS = 3


class Settings(NamedTuple):
    """As `fit_joint` takes them. None leaves one to be chosen."""

    draws: int | None
    warmup: int
    chains: int
    target_accept: float | None


def run_chains(
    joint: Joint,
    blank: Contents,
    settings: Settings,
    earlier: Contents | None,
    rng: np.random.Generator,
) -> Contents:
    """`blank` with draws in it, after any from an `earlier` run."""
    if earlier is not None:
        _require_same_fit(earlier, blank, settings.chains)
        # The same seed must not give the same draws again.
        rng = np.random.default_rng([int(rng.integers(2**63)), earlier.shape[1]])
    chains = Chains(joint, settings.chains, rng)

    def sample() -> Contents:
        statistics = chains.sample(settings.draws or FULL_LENGTH)
        values, by_record = report_draws(joint, statistics.pop("free"), rng)
        return blank._replace(values=values, by_record=by_record, statistics=statistics)

    chains.warm_up(settings.warmup, settings.target_accept or _USUAL_ACCEPT)
    contents = sample()
    if settings.target_accept is None and contents.checks().diverges:
        chains.warm_up(settings.warmup, _CAREFUL_ACCEPT)
        contents = sample()
    if earlier is not None:
        contents = earlier.followed_by(contents)
    return contents if settings.draws else _extended(contents, sample)


def _extended(contents: Contents, sample: Callable[[], Contents]) -> Contents:
    """With more draws, while those are what the chains lack."""
    for _ in range(_MOST_EXTENSIONS):
        checks = contents.checks()
        if not checks.problems or checks.is_far_off or checks.diverges:
            break
        contents = contents.followed_by(sample())
    return contents


def _described(contents: Contents) -> dict[str, Any]:
    notes, forms = contents.notes, contents.forms.values()
    return {
        "formulas": [(form.formula, form.sd_formula, form.template.family) for form in forms],
        "data": (contents.fingerprint, repr((notes.get("counts"), notes.get("recaptures")))),
        "priors": contents.priors,
        "method": notes.get("method"),
    }


def _has_other_model(earlier: Contents, new: Contents) -> bool:
    """A life cycle with a Python function is not saved, and so cannot always be compared."""
    if earlier.model is None or new.model is None:
        return False
    first, second = (core_of(with_blanks(x, new.forms)) for x in (earlier.model, new.model))
    is_alike = all(first.parameters.get(key) == x for key, x in second.parameters.items())
    return not (is_alike and first.cycle == second.cycle and first.fixed == second.fixed)


def _require_same_fit(earlier: Contents, new: Contents, chains: int) -> None:
    before, now = _described(earlier), _described(new)
    differences = [key for key in now if now[key] != before[key]]
    if not differences and _has_other_model(earlier, new):
        differences.append("model")
    if earlier.shape[0] != chains:
        differences.append("chains")
    if differences:
        raise ModelError(
            f"resume needs the call that made that posterior, but this differs in its "
            f"{listing(differences)}. Repeat that call, or leave resume out."
        )
