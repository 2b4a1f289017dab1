import pytest

from ipmbook.errors import ModelError
from ipmbook.studies import size


def test_the_scale_comes_from_the_environment(monkeypatch):
    for scale, expected in [("", 30), ("paper", 500)]:
        monkeypatch.setenv("IPMBOOK_SCALE", scale)
        assert size(30, paper=500) == expected
    monkeypatch.setenv("IPMBOOK_SCALE", "papers")
    with pytest.raises(ModelError, match="Did you mean 'paper'"):
        size(30, paper=500)
