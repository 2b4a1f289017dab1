import subprocess
import sys

import ipmbook as ipm

SCRIPT = """
import sys
import ipmbook as ipm

rate = ipm.Rate("s", "1", "bernoulli", [0.0])
model = ipm.IPM(None, rate, rate)
ipm.life_history(model)
print(sorted({"jax", "matplotlib", "numpyro", "statsmodels"} & set(sys.modules)))

import jax, matplotlib
size = matplotlib.rcParams["figure.figsize"]
ipm.plot.elasticity(model)
print(jax.numpy.ones(1).dtype, matplotlib.rcParams["figure.figsize"] == size)
"""


def test_importing_loads_no_heavy_library_and_using_changes_no_setting():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == ["[]", "float32 True"]


def test_every_public_name_exists_and_is_documented():
    for module in (ipm, ipm.datasets, ipm.errors):
        assert all(getattr(module, name).__doc__ for name in module.__all__)
