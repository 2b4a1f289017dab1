import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from scipy import sparse

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError, ReadWarning, UndefinedWarning
from ipmbook.io import compadre
from ipmbook.io.published_matrix import Entry
from tests import models

FILES = Path(__file__).with_name("files")


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compadre, "user_cache", lambda: tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture(params=["list.RData", "s4.RData", "s4.rds"])
def small(request, own_cache):
    return ipm.read_compadre(FILES / request.param)


def test_every_form_gives_the_same_database(small):
    assert len(small) == 5 and small.version == {"Version": "0.0.1"}
    assert small.metadata.Authors.fillna("").tolist() == ["Muñoz", "Dvořák", "", "<b>", "1 + 1"]
    assert small.metadata.OrganismType.fillna("").tolist() == ["Herb", "Herb", "Annual", "", "Herb"]
    np.testing.assert_array_equal(small.metadata.StudyDuration, [4, np.nan, 2, 3, 4])
    np.testing.assert_array_equal(small[1].P, [[0.2, 0], [0.3, 0.7]])
    np.testing.assert_array_equal(small[1].F, [[0, 3], [0, 0.1]])
    assert (
        list(small[4].states)
        == small.stages(4).MatrixClassAuthor.tolist()
        == ["seed", "adult", "old"]
    )
    with pytest.raises(ModelError, match=r"F\[0, 1\].*missing"):
        small[3]


def test_flags(small):
    expected = {
        "missing": [3],
        "clonal": [1],
        "survival_above_1": [3],
        "undivided": [],
        "inconsistent": [],
        "reducible": [4],
        "imprimitive": [2, 4],
        "non_ergodic": [4],
    }
    assert {name: list(small.filter(flag)) for name, flag in small.flags.items()} == expected


def test_filters_and_means(small):
    means = small.filter(lambda t: t.OrganismType == "Herb").mean("SpeciesAccepted")
    assert means.metadata.matrices.tolist() == [2, 1]
    np.testing.assert_allclose(means[0].K, (small[0].K + small[1].K) / 2)
    assert pd.isna(means.metadata.Authors[0]) and means.metadata.OrganismType[0] == "Herb"
    assert len(small.filter([False] * 5).mean("SpeciesAccepted")) == 0
    for wrong in ["missing", [0, 1, 2, 3, 4], [True]]:
        with pytest.raises(ModelError, match="truth value"):
            small.filter(wrong)


def test_map_gives_values_or_reasons(small):
    with pytest.warns(UndefinedWarning, match="2 of 5"):
        table = small.map(ipm.transients)
    assert table.damping_ratio[0] == pytest.approx(2)
    assert small.filter([True] + [False] * 4).map(lambda m: m.K.sum(0)).loc[0].tolist() == [
        0.5,
        1.5,
        "",
    ]
    assert "no single structure" in table.note[2] and "missing" in table.note[3]


def test_the_cache_is_used_and_mends_itself(own_cache, monkeypatch):
    first = ipm.read_compadre(FILES / "list.RData")
    (file,) = own_cache.iterdir()
    for damage in [b"", file.read_bytes()[:300]]:
        file.write_bytes(damage)
        pd.testing.assert_frame_equal(
            ipm.read_compadre(FILES / "list.RData").metadata, first.metadata
        )
    monkeypatch.setattr(compadre, "read_r", None)
    np.testing.assert_array_equal(ipm.read_compadre(FILES / "list.RData")[4].K, first[4].K)


def test_a_cache_that_cannot_be_written_costs_nothing(own_cache):
    own_cache.write_text("a file in its place")
    assert len(ipm.read_compadre(FILES / "list.RData")) == 5


def test_other_files_are_refused(own_cache, tmp_path):
    for contents in [b"", b"a,b\n1,2\n", (FILES / "list.RData").read_bytes()[:200]]:
        (path := tmp_path / "bad.RData").write_bytes(contents)
        with pytest.raises(DataError, match="not an R data file|cut short"):
            ipm.read_compadre(path)
    with pytest.raises(DataError, match="0 matrix databases"):
        ipm.read_compadre(FILES / "other.RData")


@pytest.fixture(scope="module")
def plants(real):
    return real.compadre()


def test_the_real_database_has_its_known_faults(plants):
    assert len(plants) == 7024
    # The known counts are of gaps in U or F, and of survival above 1 by more than 1e-5.
    gaps, high = (
        map(plants.matrices, plants.filter(plants.flags[x]))
        for x in ["missing", "survival_above_1"]
    )
    assert sum(np.isnan(m["U"] + m["F"]).any() for m in gaps) == 309
    assert sum((m["U"].sum(0) > 1 + 1e-5).any() for m in high) == 640
    assert plants.metadata.Authors.str.contains("Araújo").any()


@pytest.mark.filterwarnings("ignore::ipmbook.errors.ReadWarning")
@pytest.mark.filterwarnings("ignore::ipmbook.errors.UndefinedWarning")
def test_agreement_with_rage_and_popdemo(plants):
    if not (folder := os.environ.get("IPMBOOK_REFERENCE")):
        pytest.skip("needs compadre_metrics.csv in IPMBOOK_REFERENCE")
    expected = pd.read_csv(Path(folder, "compadre_metrics.csv"), index_col="row")

    def measures(model):
        own = {
            "stages": len(model.states),
            "growth_rate": ipm.growth_rate(model),
            "stable_first": ipm.stable_structure(model).iloc[0],
            "elasticity_reproduction": ipm.elasticity(model, "kernels").F.sum(),
        }
        first = ipm.life_history(model, 0).add_suffix("_first")
        return own | dict(pd.concat([ipm.life_history(model), first, ipm.transients(model)]))

    assert len(expected) == 393
    expected = expected[~plants.flags.undivided[expected.index]]  # Its parts contradict matA.
    found = plants.filter(plants.metadata.index.isin(expected.index)).map(measures, any_step=True)
    assert len(expected) == 392
    pd.testing.assert_frame_equal(
        found[expected.columns], expected, check_dtype=False, rtol=1e-5, atol=1e-9
    )


@pytest.mark.parametrize("analysis", [lambda m: ipm.life_history(m, metrics="all"), ipm.transients])
@pytest.mark.slow
def test_every_matrix_gives_values_or_a_reason(plants, analysis):
    with pytest.warns(UndefinedWarning, match="have a note"):
        table = plants.map(analysis, any_step=True)
    is_empty = table.drop(columns="note").isna().all(axis=1)
    reasons = (
        "missing|not measured|negative|growth rate is 0|apart from|Give start=|would be too long"
    )
    assert table.note[is_empty].str.contains(reasons).all()
    for name, values in table[~is_empty].drop(columns="note").items():
        assert table.note[values.index[~np.isfinite(values)]].str.contains(name).all()


def test_steps_of_other_lengths_are_not_mixed_with_years(plants):
    some = plants.filter(lambda t: (t.index < 400) & ~t.undivided & ~t.missing)
    some = some.filter(lambda t: pd.to_numeric(t.AnnualPeriodicity, errors="coerce").notna())
    is_annual = some.metadata.index.isin(some.filter(lambda t: t.annual))
    with pytest.warns(UndefinedWarning, match=r"like row \d+: .Its step is not a year"):
        table = some.map(ipm.growth_rate)
    assert table.growth_rate.notna().tolist() == is_annual.tolist() and not is_annual.all()
    with warnings.catch_warnings(action="ignore"):
        assert some.map(ipm.growth_rate, any_step=True).growth_rate.notna().all()


def test_plain_matrices_and_lists_of_them(own_cache):
    found = ipm.read_compadre(FILES / "plain.rda")
    names = ["alone", "yearly$wet", "yearly$dry", "divided", "stacked$1", "stacked$2"]
    assert found.metadata.name.tolist() == [*names, "sites$1", "sites$2"]
    np.testing.assert_allclose(
        found.map(ipm.growth_rate).growth_rate, [1, 1.5, 0.5, 1, 0.5, 1, 1, 1.5]
    )
    assert ipm.stable_structure(found[1]).to_dict() == pytest.approx(
        {"seed": 2 / 3, "adult": 1 / 3}
    )
    assert ipm.life_history(found[3]).life_expectancy == pytest.approx(2)
    np.testing.assert_array_equal(ipm.read_compadre(FILES / "plain.rds")[0].K, found[3].K)


def database_of(*entries):
    metadata = pd.DataFrame({"species": "a", "ProjectionInterval": "1"}, range(len(entries)))
    held = {i: Entry(np.array(x, float), {}) for i, x in enumerate(entries)}
    return ipm.MatrixDatabase._of(metadata, held, version={})


U, F, NONE = np.array([[0, 0], [0.5, 0.5]]), np.array([[0, 1], [0, 0]]), np.zeros((2, 2))


@pytest.mark.parametrize("parts", [[NONE] * 3, [NONE * np.nan] * 3, [U, F * np.nan, NONE]])
def test_a_matrix_without_parts_has_all_but_life_histories(parts, tmp_path):
    database = database_of([U + F, *parts], [U + F, U, F, NONE])
    ipm.save(database[0], tmp_path / "whole.ipm")
    for whole in (
        ipm.load(tmp_path / "whole.ipm"),
        database.mean("species")[0],
        ipm.MatrixModel(U + F),
    ):
        for analysis in [
            ipm.growth_rate,
            ipm.stable_structure,
            ipm.elasticity,
            ipm.transients,
            lambda m: m.then(m).K,
            lambda m: ipm.project(m, 10),
            lambda m: ipm.transfer_function(m, (0, 1), [0.1]),
            lambda m: ipm.stochastic_growth([m], years=30).log_rate,
        ]:
            np.testing.assert_allclose(analysis(whole), analysis(database[1]), atol=1e-12)
        for analysis in [ipm.life_history, ipm.life_table, ipm.stable_means, ipm.simulate]:
            with pytest.raises(ModelError, match="needs survival apart from reproduction"):
                analysis(whole)


def test_parts_that_do_not_add_up_are_flagged():
    database = database_of([U + 3 * F, U, F, NONE])
    assert ipm.growth_rate(database[0]) == pytest.approx(1.5) and database.flags.undivided[0]
    with pytest.raises(ModelError, match="growth rate of 1, where matA has 1.5"):
        ipm.life_history(database[0])
    with pytest.warns(ReadWarning, match="an entry differs by 0.002"):
        assert database_of([U + F + 0.002 * (U > 0), U, F, NONE])[0].P.any()
    assert ipm.growth_rate(database.whole()[0]) == pytest.approx(1.5)
    assert len(database.filter(lambda t: t.inconsistent & t.annual)) == 1
    with pytest.raises(DataError, match="'ProjectionInterval' in place of 'AnnualPeriodicity'"):
        database.filter(lambda t: t.AnnualPeriodicity == "1")


@pytest.mark.slow
def test_every_growth_rate_of_version_6_is_that_of_matA(real):
    database = ipm.read_compadre(ipm.datasets.folder() / "COMPADRE_v.6.23.5.0.RData")
    with pytest.warns(UndefinedWarning, match="of 8994 models have a note"):
        table = database.map(ipm.growth_rate, any_step=True)
    for row, (rate, note) in table.iterrows():
        A = database.matrices(row)["A"]
        if "not measured" in note:
            assert database.metadata.MatrixFec[row] == "No"
        elif np.isnan(A).any():
            assert "missing" in note
        else:
            assert rate == pytest.approx(models.dominant(A), rel=0.005, abs=1e-12)
    assert len(ipm.studies.null_model.compadre_subset(database)[0]) > 50


SUMMER = np.array([[0, 0], [0.8, 0.9]]), np.array([[0, 3.0], [0, 0]])
WINTER = np.array([[0.1, 0], [0, 0.6]]), np.zeros((2, 2))


@pytest.fixture
def written(own_cache, tmp_path):
    def read(objects):
        rdata.write_rds(path := tmp_path / "models.rds", objects)
        return ipm.read_compadre(path)

    return read


def laid_out(parts, **columns):
    mat = [{"matA": U + F, "matU": U, "matF": F, "matC": 0 * U} for U, F in parts]
    columns = {"Species": ["Herb"] * len(parts)} | columns
    return {"metadata": {name: np.array(x) for name, x in columns.items()}, "mat": mat}


@pytest.mark.parametrize("flag", [{"MatrixSeasonal": "Yes"}, {"MatrixComposite": "Seasonal"}])
def test_seasons_are_joined_and_never_averaged(written, flag):
    columns = {name: [value] * 4 for name, value in flag.items()}
    plants = written(laid_out([SUMMER, WINTER] * 2, MatrixStartMonth=["4", "10"] * 2, **columns))
    with pytest.raises(ModelError, match="Seasons follow one another.*MatrixStartMonth"):
        plants.mean("Species")[0]
    summer, winter = plants.mean(["Species", "MatrixStartMonth"]).values()
    expected = models.dominant(sum(WINTER) @ sum(SUMMER))
    assert ipm.growth_rate(summer.then(winter)) == pytest.approx(expected)


def test_steps_of_different_lengths_are_not_averaged(written):
    means = written(laid_out([SUMMER, WINTER], ProjectionInterval=["1", "5"])).mean("Species")
    assert means.metadata.ProjectionInterval.tolist() == ["1", "5"]


def test_the_dandelion_declines(plants):
    seasons = plants.filter(lambda t: t.SpeciesAuthor == "Taraxacum_officinale")
    with pytest.warns(UndefinedWarning, match="Seasons follow one another"):
        assert seasons.mean("SpeciesAuthor").map(ipm.growth_rate).growth_rate.isna().all()
    year = np.linalg.multi_dot([seasons.matrices(row)["A"] for row in list(seasons)[::-1]])
    assert models.dominant(year) < 1


def test_fecundity_that_was_not_measured_is_a_gap(written):
    U, F = SUMMER
    plants = written(laid_out([(U, F), (U / 2, 0 * F)], MatrixFec=["Yes", "No"]))
    np.testing.assert_allclose(plants.mean("Species")[0].K, 0.75 * U + F)
    assert plants.flags.missing.tolist() == [False, True]
    for unmeasured in (lambda: plants[1], lambda: plants.mean("MatrixFec")[1]):
        with pytest.raises(ModelError, match="Fecundity was not measured"):
            unmeasured()


@pytest.mark.parametrize("form", ["mat_{}", "mat.{}", "Mat{}", "{}_mat", "{}matrix"])
def test_parts_are_one_model_however_they_are_spelt(written, form):
    U, F = SUMMER
    (model,) = written(
        [{form.format(k): x for k, x in {"A": U + F, "U": U, "F": F}.items()}]
    ).values()
    np.testing.assert_array_equal([model.P, model.F], SUMMER)


def test_parts_with_other_names_are_not_taken_for_models(written):
    with pytest.raises(DataError, match="'total' is the sum of the others"):
        written({"survival": SUMMER[0], "seeds": SUMMER[1], "total": sum(SUMMER)})


def test_sparse_matrices_are_read_or_named(own_cache):
    model = ipm.MatrixModel(*map(sparse.csr_array, SUMMER))
    assert ipm.growth_rate(model) == pytest.approx(models.dominant(sum(SUMMER)))
    with pytest.raises(DataError, match="wet is a sparse.*as.matrix"):
        ipm.read_compadre(FILES / "sparse.rds")
