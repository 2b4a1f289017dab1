import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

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


SOURCES = sorted(Path(ipm.__file__).parent.rglob("*.py"))


def test_only_the_model_reads_its_underscored_attributes():
    def attributes(path):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        return [x for x in nodes if isinstance(x, ast.Attribute) and re.match("_[a-z]", x.attr)]

    inside = [path for path in SOURCES if path.parent.name == "model"]
    private = {x.attr for path in inside for x in attributes(path)} - {"_set", "_replace"}
    assert {"_core", "_definition", "_terms"} <= private
    assert not [
        f"{path.name}:{x.lineno} {x.attr}"
        for path in set(SOURCES) - set(inside)
        for x in attributes(path)
        if x.attr in private and not re.search(r"^self$|\bcls\b", ast.unparse(x.value))
    ]


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in SOURCES if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []
