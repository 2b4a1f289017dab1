"""Whether JAX can be used. It has no build for some machines, where it is not installed."""

import functools
import importlib.util

_OLDEST = (0, 8, 1)  # as in pyproject.toml
NEEDED = "Bayesian fits need JAX and NumPyro"


@functools.cache
def why_absent() -> str:
    """Empty if JAX is there, in which case this has imported it."""
    try:
        import jax
    except ModuleNotFoundError as error:
        return f"{error.name or 'jaxlib'} is not installed"
    except (ImportError, RuntimeError) as error:  # A processor without AVX gives the second.
        return f"JAX fails to load ({error})"
    return "" if jax.__version_info__ >= _OLDEST else f"JAX {jax.__version__} is too old"


def require_for_bayes() -> None:
    if why := why_absent() or "numpyro is not installed" * (
        not importlib.util.find_spec("numpyro")
    ):
        raise ImportError(
            f"{NEEDED}, and {why}. Get them with: pip install --upgrade jax numpyro\n"
            "PyPI has no JAX for Intel Macs or for Windows on ARM. There, fit on Binder, Colab or "
            "another machine, and save the posterior: Posterior.load, map and forecast need no "
            "JAX. Nor do fit_rate, fit_transition, interval or any analysis."
        )
