"""What cannot be done is refused at once, for its real cause."""

import copy
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import ipmbook as ipm
from ipmbook import _memory
from ipmbook.errors import DataError, ModelError, TooLargeError
from tests import models, stored_objects


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_oversized_jobs_are_refused_under_a_cap():
    from tests import oversized

    run = subprocess.run([sys.executable, oversized.__file__], capture_output=True, check=True)
    said = dict(map(json.loads, run.stdout.splitlines()))
    for name, (_, words) in oversized.JOBS.items():
        assert said[name].startswith("ipmbook.errors") and words in said[name], said[name]


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/jobs/7", "jobs", ["memory.max", "memory.current", "inactive_file"]),
        (
            "4:memory:/docker/x",
            "memory",
            ["memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"],
        ),
    ],
)
def test_the_limit_of_a_cgroup_is_heeded(line, folder, files, tmp_path, monkeypatch):
    (own := tmp_path / "cgroup").write_text(f"{line}\n")
    (group := tmp_path / folder).mkdir()
    (group / files[0]).write_text("500000000\n")
    (group / files[1]).write_text("400000000\n")
    (group / "memory.stat").write_text(f"anon 1\n{files[2]} 50000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(_memory, "_OWN_GROUPS", own)
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    with pytest.raises(TooLargeError, match="0.15 GB is free under this container's limit"):
        ipm.Trait("z", 0, 1, 5000)


def test_the_limit_that_jupyterhub_states_is_heeded(monkeypatch):
    monkeypatch.setenv("MEM_LIMIT", "1000000")
    with pytest.raises(TooLargeError, match="0.00 GB is free under this container's limit"):
        ipm.Trait("z", 0, 1, 5000)


def edits(node, path=()):
    """For every named field: its name, its place, and each way of spoiling it."""
    if isinstance(node, dict) and "dict" in node:
        for i, (key, value) in enumerate(node["dict"]):
            yield key, (*path, "dict", i), None
            for wrong in [x for x in (1.5, "x", {"complex": [0, 1]}) if type(x) is not type(value)]:
                yield key, (*path, "dict", i), [key, wrong]
            yield from edits(value, (*path, "dict", i, 1))
    elif isinstance(node, dict | list):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield from edits(value, (*path, key))


@pytest.mark.filterwarnings("ignore::ipmbook.errors.IpmbookWarning")
def test_an_edited_field_is_named(tmp_path):
    objects, path = stored_objects.build(), tmp_path / "model.ipm"
    ipm.save([objects["fitted"], objects["collapsed"]], path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["contents.json"])
    spoilt, harmless = list(edits(document))[::5], 0
    for key, (*above, i), pair in spoilt:
        node = edited = copy.deepcopy(document)
        for step in above:
            node = node[step]
        node[i : i + 1] = [] if pair is None else [pair]
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in (members | {"contents.json": json.dumps(edited)}).items():
                archive.writestr(name, data)
        try:
            loaded = ipm.load(path)
        except DataError as error:
            assert re.search(rf"field '.*({re.escape(key)}|environment)", str(error)), (
                key,
                pair,
                error,
            )
        else:  # What still opens is still a model, if perhaps another one.
            harmless += 1
            try:
                assert repr(loaded) and ipm.interval(ipm.growth_rate, loaded[0], draws=2)
            except (ModelError, DataError) as error:
                assert key in str(error), (key, pair, error)
    assert len(spoilt) > 100 > 5 * harmless


def test_an_edited_posterior_names_its_field(tmp_path):
    import h5py

    for name, edit, message in [
        ("posterior_2", lambda x: x["rates"][0].pop("family"), r"'rates\[0\].family' is missing"),
        ("posterior_2", lambda x: x["rates"][0].update(factors=[]), r"'rates\[0\].factors'"),
        ("posterior_1", lambda x: x.update(priors=3), "'priors' must be a dict"),
        ("posterior_1_counts", lambda x: x["notes"]["counts"].pop("years"), "notes.counts.years"),
    ]:
        (path := tmp_path / "edited.nc").write_bytes(
            Path(__file__).with_name("stored").joinpath(f"{name}.nc").read_bytes()
        )
        with h5py.File(path, "r+") as file:
            edit(described := json.loads(file["posterior"].attrs["ipmbook"]))
            file["posterior"].attrs["ipmbook"] = json.dumps(described)
        with pytest.raises(DataError, match=message):
            ipm.Posterior.load(path)


def sheep(terms, **options):
    return ipm.IPM(
        models.z, models.growth * ipm.Rate("s", terms, "bernoulli", [0, 1], **options), 0
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ipm.stochastic_growth(models.varying("Year")), "groupings={'Year'"),
        (lambda: ipm.quasi_extinction(models.varying("Year"), 900, 100), "groupings={'Year'"),
        (lambda: ipm.IPM(None, 0, sheep("z_next").rates["s"]).matrix(), "unknown variable"),
        (lambda: ipm.simulate(sheep("zNext")), "call it 'z_next'"),
        (lambda: ipm.stochastic_growth(sheep("N")), "use equilibrium"),
    ],
)
def test_a_message_points_to_the_cause(call, message):
    with pytest.raises(ModelError, match=message) as caught:
        call()
    assert ".at(" not in str(caught.value)
