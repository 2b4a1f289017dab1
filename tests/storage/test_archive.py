import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError, ReadWarning
from tests import models, stored_objects

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "saved.ipm"


@pytest.fixture(scope="module")
def objects():
    newer = stored_objects.new_in_format_3() | stored_objects.new_in_format_4()
    newer |= stored_objects.new_in_format_5() | stored_objects.new_in_format_6()
    return stored_objects.build() | stored_objects.new_in_format_2() | newer


def again(value, file, **options):
    file.unlink(missing_ok=True)  # An earlier test may have damaged it.
    ipm.save(value, file, **options)
    return ipm.load(file)


def test_every_kind_of_model_and_fit_comes_back_whole(objects, file):
    loaded = again(objects, file)
    assert stored_objects.figures(loaded) == stored_objects.figures(objects)
    for name, value in objects.items():
        assert type(loaded[name]) is type(value) and repr(loaded[name]) == repr(value)
    assert stored_objects.figures(again(loaded, file)) == stored_objects.figures(objects)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_a_file_of_each_format_opens_with_the_figures_it_had(version, file):
    expected = json.loads((STORED / f"objects_{version}.json").read_text(encoding="utf-8"))
    found = stored_objects.figures(again(ipm.load(STORED / f"objects_{version}.ipm"), file))
    assert list(found) == list(expected)
    for name, values in expected.items():
        # The error that an older file records left out that of the variance among years.
        error = 0.03 if name == "se" and version < 6 else 1e-6
        assert found[name] == pytest.approx(values, rel=error), name


@pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")
def test_formulas_of_format_1_keep_the_meaning_that_they_were_fitted_with(file):
    data, _ = stored_objects.formulas()
    expected = json.loads((STORED / "formulas_1.json").read_text(encoding="utf-8"))
    with pytest.warns(ReadWarning, match="R reads it otherwise"):
        fits = again(ipm.load(STORED / "formulas_1.ipm"), file)
    with pytest.warns(ReadWarning, match="R reads it otherwise"):
        ipm.Posterior.load(STORED / "formulas_1.nc").save(copy := file.with_suffix(".nc"))
    for kind, rates in [("fits", fits), ("posterior", ipm.Posterior.load(copy).rates)]:
        assert list(rates) == list(expected[kind])
        for name, values in expected[kind].items():
            assert rates[name].predict(data.head(8)) == pytest.approx(values), name


def test_a_loaded_model_simulates_as_the_original(objects, file):
    for model in (objects["latent"], objects["copula"], objects["fitted"]):
        assert ipm.simulate(again(model, file), 50, 3, seed=1).equals(
            ipm.simulate(model, 50, 3, seed=1)
        )


def test_without_fits_the_file_holds_no_rows(objects, file):
    model = again(objects["fitted"], file, fits=False)
    assert ipm.growth_rate(model) == ipm.growth_rate(objects["fitted"])
    assert not any(isinstance(rate, ipm.Fitted) for rate in model.rates.values())
    with zipfile.ZipFile(file) as archive:
        arrays = [np.load(archive.open(x)) for x in archive.namelist() if x.endswith(".npy")]
    assert max(max(array.shape) for array in arrays) < stored_objects.ROWS / 4


scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
nested = st.recursive(
    scalars, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(scalars, x), max_leaves=12
)


@given(nested)
def test_plain_values_come_back(file, value):
    assert repr(again(value, file)) == repr(value)


def test_tables_keep_their_types(file):
    table = stored_objects.table()
    for each in (table, table.set_index(["id", "site"]), table.iloc[:0], table[[]], table.T):
        pd.testing.assert_frame_equal(again(each, file), each)


def test_a_function_cannot_be_saved_and_the_old_file_is_kept(tmp_path):
    ipm.save(1, path := tmp_path / "model.ipm")
    with pytest.raises(ModelError, match="'adult' is a Python function, which cannot be saved"):
        ipm.save(models.age_by_size(3), path)
    assert ipm.load(path) == 1


def test_a_write_that_fails_halfway_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError("No space left on device")

    ipm.save(1, path := tmp_path / "model.ipm")
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="No space"):
        ipm.save(np.ones(3), path)
    assert ipm.load(path) == 1 and list(tmp_path.iterdir()) == [path]


def edit(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {member: change(members[member])}).items():
            archive.writestr(name, data)


def test_a_file_holding_code_or_a_pickle_is_refused(file):
    ipm.save(ipm.Rate("s", "log(z)", "bernoulli", [0, 1]), file)
    edit(file, "contents.json", lambda text: text.replace(b"log(", b"print("))
    with pytest.raises(DataError, match="damaged"):
        ipm.load(file)
    ipm.save(np.ones(1), file)
    np.save(pickled := io.BytesIO(), np.array([{}]), allow_pickle=True)
    edit(file, "0.npy", lambda _: pickled.getvalue())
    with pytest.raises(DataError, match="damaged"):
        ipm.load(file)


@given(st.floats(0, 0.999))
def test_a_file_cut_short_is_refused(file, share):
    whole = (STORED / "objects_1.ipm").read_bytes()
    file.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(DataError, match="damaged"):
        ipm.load(file)


def test_a_file_keeps_what_was_left_to_a_default_and_what_is_unsettled():
    saved = ipm.load(STORED / "objects_5.ipm")
    assert saved["refined"].trait.bins > 100
    with pytest.raises(ipm.errors.ModelError, match="evicts"):
        ipm.growth_rate(saved["refined"].remesh(ipm.Trait("z", 1.6, 2.8)))
    with pytest.raises(ipm.errors.ModelError, match="a row of weight 1"):
        ipm.IPM(models.z, saved["surveyed"], 0)
    older = ipm.load(STORED / "objects_4.ipm")["fitted"]
    with pytest.warns(ipm.errors.IpmbookWarning) as said:
        ipm.growth_rate(older.remesh(ipm.Trait("z", 1.6, 2.8)))
    assert ipm.errors.EvictionWarning in [x.category for x in said]


def test_other_files_are_named_for_what_they_are(file):
    again(1, file)
    edit(file, "contents.json", lambda text: text.replace(b'"format": 6', b'"format": 99'))
    with pytest.raises(DataError, match="format 99.*Upgrade"):
        ipm.load(file)
    with pytest.raises(DataError, match="Posterior.load"):
        ipm.load(STORED / "posterior_1.nc")


def test_the_classes_of_pd_cut_are_saved(file):
    data, _ = stored_objects.formulas()
    data["class"] = pd.cut(data.z, 3)
    fit = ipm.fit_transition("z_next ~ class", data)
    assert again(fit, file).predict(data) == pytest.approx(fit.predict(data))


@pytest.mark.parametrize("version", [1, 5])
def test_a_mixed_model_from_an_old_file_has_its_marginal_aic_and_its_variance_drawn(version):
    old, new = ipm.load(STORED / f"objects_{version}.ipm")["mixed"], stored_objects.build()["mixed"]
    assert ipm.compare([old]).aic.item() == pytest.approx(ipm.compare([new]).aic.item(), abs=0.01)
    limits = [
        ipm.interval(lambda x: x.parameters["s.year.sd"], ipm.IPM(None, rate, 0), seed=1).table
        for rate in (old, new)
    ]
    assert limits[0].upper.item() == pytest.approx(limits[1].upper.item(), rel=0.05)
