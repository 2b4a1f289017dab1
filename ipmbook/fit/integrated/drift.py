"""Warns where demographic chance matters to a fit that has left it out."""

import numpy as np

from ipmbook.errors import FitWarning, ModelError, _warn
from ipmbook.fit.integrated.summaries import Summaries
from ipmbook.model.core import Core
from ipmbook.model.kernels import MeshKernels

_MOST_DRIFT = 0.5  # of the variance of counting
_LEAST_BESIDE_YEARS = 0.05  # of the variance of yearly growth
_NUDGE = 1e-5  # of N, for the slope of the kernel


def _variances(
    core: Core, steps: dict[str, np.ndarray], n: np.ndarray, counted: np.ndarray, on: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What chance adds to each expected count: since the start, and in the last year alone."""
    own, (years, populations, _) = Summaries(core.cycle), n.shape
    now, then = (x.reshape(-1, n.shape[2]) for x in (n[:-1], n[1:]))
    earlier, basis, total = own.basis(now), own.basis(then), core.cycle.crowd(now) + 1e-9

    def kernels(total: np.ndarray) -> MeshKernels:
        return core.kernels_in(steps | ({} if "N" in core.fixed else {"N": total}))

    usual = kernels(total)
    slopes, added = own.step(earlier, now, own.fates(usual.rates.values, usual.spreads), basis)
    if "N" in core.cycle.required:
        change = kernels(total * (1 + _NUDGE)).K.dot(now) - usual.K.dot(now)
        by_total = own.of_change(basis, change / (_NUDGE * total[:, None]))
        slopes = slopes + by_total[..., None] * own.slopes(earlier, core.cycle.crowding[None])
    added = added * on[1:].reshape(-1, 1, 1)
    covariance = added.copy()
    for t in range(1, years - 1):
        last, rows = (slice(i * populations, (i + 1) * populations) for i in (t - 1, t))
        covariance[rows] += slopes[rows] @ covariance[last] @ slopes[rows].mT
    seen = own.slopes(basis, counted)
    whole, yearly = (
        (seen @ x * seen).sum(-1).reshape(years - 1, populations, -1) for x in (covariance, added)
    )
    return whole, yearly


def warn_of_drift(
    core: Core,
    steps: dict[str, np.ndarray],
    n: np.ndarray,
    counted: np.ndarray,
    errors: np.ndarray,
    is_started: np.ndarray,
) -> None:
    """`n` is the fitted path. `errors` has the variance of each count, or NaN if there is none."""
    is_used = ~np.isnan(errors[1:]) & is_started[1:, :, None]
    if not core.cycle.is_divided or not is_used.any():
        return
    with np.errstate(all="ignore"):
        try:
            whole, yearly = _variances(core, steps, n, counted, is_started)
        except (ModelError, np.linalg.LinAlgError) as error:  # That must not cost a user the fit.
            _warn(f"Whether demographic chance matters could not be checked. {error}", FitWarning)
            return
        ratio, mean = (whole / errors[1:])[is_used].mean(), n @ counted.T
        if core.cycle.effects.left_open(core.fixed):
            # Year effects take up a drift that is small beside them, and so it does not add up.
            growth = np.log(mean[1:] / mean[:-1])[is_used]
            noise = (yearly / mean[1:] ** 2)[is_used].mean()
            if noise < _LEAST_BESIDE_YEARS * growth[np.isfinite(growth)].var():
                return
    if ratio > _MOST_DRIFT:
        _warn(
            "Chance in individual fates would move these counts off their expected path, with "
            f"{ratio:.2g} times the variance that counting gives them. The fit leaves that out, so "
            "its intervals are too narrow. Leave out demographic=False.",
            FitWarning,
        )
