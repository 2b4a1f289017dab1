"""The one warning for results that are infinite or have no value."""

from ipmbook.errors import UndefinedWarning, _warn


def explain(reasons: dict[str, str]) -> dict[str, str]:
    """Warn of these keys, grouped by their reasons, and give them back."""
    if reasons:
        grouped = {why: [k for k in reasons if reasons[k] == why] for why in reasons.values()}
        text = "; ".join(f"{', '.join(keys)} ({why})" for why, keys in grouped.items())
        _warn(f"Infinite or undefined: {text}.", UndefinedWarning)
    return reasons
