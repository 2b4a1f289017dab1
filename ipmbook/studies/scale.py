"""How large the book's simulations are, and where they run."""

import contextlib
import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ipmbook as ipm
from ipmbook._checks import one_of
from ipmbook._fingerprint import fingerprint
from ipmbook.analysis.environments.environment import Seed


def size(default: int, paper: int) -> int:
    """A number of draws or replicates: the paper's if ``IPMBOOK_SCALE=paper``, else the default.

    Examples
    --------
    >>> replicates = ipm.studies.size(30, paper=500)  # 30, unless IPMBOOK_SCALE=paper
    >>> replicates in (30, 500)
    True
    """
    scale = os.environ.get("IPMBOOK_SCALE") or "default"
    return paper if one_of(scale, ["default", "paper"], "IPMBOOK_SCALE") == "paper" else default


def run(
    name: str,
    function: Callable[..., Any],
    replicates: int | Sequence[Any],
    seed: Seed = None,
    *,
    inputs: Any = None,
    **options: Any,
) -> dict[int, Any]:
    """The results of `replicate`, with any options that are not given taken from the environment.

    ``IPMBOOK_DASK`` is the address of a scheduler, which comes before ``IPMBOOK_WORKERS``.
    With ``IPMBOOK_CHECKPOINTS``, a run whose seed is a number is kept in a folder under that one,
    named from `name`, the seed, and a hash of the function's code and data. So a changed function
    starts a new folder. The hash takes in any `inputs` too, such as the date of a remote database.

    Examples
    --------
    >>> ipm.studies.run("plots", lambda n, rng: len(rng.random(n)), [2, 5], workers=1)
    {0: 2, 1: 5}
    """
    if (root := os.environ.get("IPMBOOK_CHECKPOINTS")) and isinstance(seed, numbers.Integral):
        folder = f"{name}-{seed}-{fingerprint((function, inputs))[:12]}"
        options.setdefault("checkpoint", Path(root).expanduser() / folder)
    with contextlib.ExitStack() as stack:
        is_open = options.get("workers") is None and options.get("client") is None
        if is_open and (address := os.environ.get("IPMBOOK_DASK")):
            from distributed import Client

            options["client"] = stack.enter_context(Client(address, set_as_default=False))
        return ipm.replicate(function, replicates, seed, **options).results
