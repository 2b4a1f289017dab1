"""Every entry of the API reference has an example."""

import inspect
import pkgutil

import pytest

from tests.test_public_api import public


def entries():
    """The functions, classes and methods, without constants, modules, properties and fields."""
    for name in public():
        owner, _, key = name.rpartition(".")
        value = getattr(pkgutil.resolve_name(owner), key, None)
        if callable(value):
            yield pytest.param(value, id=name)


@pytest.mark.parametrize("entry", list(entries()))
def test_has_an_example(entry):
    # Not inspect.getdoc, which would lend an undocumented class the example of its base.
    _, _, examples = inspect.cleandoc(entry.__doc__ or "").partition("\nExamples\n--------\n")
    assert ">>> " in examples or ".. code-block:: python" in examples
