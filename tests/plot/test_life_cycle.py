"""Diagrams are read back from what is drawn, as a reader would follow them."""

import copy
import io
import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from matplotlib.patches import FancyBboxPatch, PathPatch
from matplotlib.transforms import Bbox

import ipmbook as ipm
from ipmbook.errors import ModelError
from ipmbook.model.core import Core
from ipmbook.model.interface import core_of, model_from
from tests import models

draw = ipm.plot.life_cycle


def rate(name):
    return ipm.Rate(name, "1", "bernoulli", [0.0])


def plainly(text):
    """On one line, and with the signs of a keyboard."""
    signs = {"\n": " ", "\N{MULTIPLICATION SIGN}": "*", "\N{MINUS SIGN}": "-"}
    return text.get_text().translate(str.maketrans(signs))


def words(ax):
    return list(map(plainly, ax.texts))


def parts(ax):
    """Texts and boxes as rectangles, and lines as paths, in pixels."""
    ax.figure.canvas.draw()
    boxes = [x.get_window_extent() for x in ax.patches if isinstance(x, FancyBboxPatch)]
    lines = [x for x in ax.patches if isinstance(x, PathPatch)]
    paths = [x.get_path().transformed(ax.transData) for x in lines]
    return [x.get_window_extent() for x in ax.texts], boxes, dict(zip(lines, paths, strict=True))


def assert_legible(ax):
    texts, boxes, lines = parts(ax)
    for a, b in [*itertools.combinations(texts, 2), *itertools.combinations(boxes, 2)]:
        assert not a.padded(-0.5).overlaps(b.padded(-0.5))
    for text, box in itertools.product(texts, boxes):
        assert not text.overlaps(box) or box.count_contains(text.corners()) == 4
    for path, area in itertools.product(lines.values(), [*texts, *boxes]):
        assert not path.intersects_bbox(area.padded(-0.5), filled=False)
    for area in [*texts, *boxes, *(path.get_extents() for path in lines.values())]:
        for frame in (ax.bbox, ax.figure.bbox):
            assert frame.count_contains(area.corners()) == 4


def assert_routes(ax, routes):
    """Each (is dashed, from, to, label) is a line beside its label, and there is no other."""
    texts, boxes, lines = parts(ax)
    point, found = ax.bbox.width / ax.viewLim.width, []

    def stage(place):
        return next((i for i, x in enumerate(boxes) if x.padded(6 * point).contains(*place)), None)

    for line, path in lines.items():
        if (source := stage(path.vertices[0])) is None:
            continue  # the legend's
        end = path.vertices[-1]
        if stage(end) is None:
            spot = Bbox([end - 0.5, end + 0.5])
            joined = [x for x in lines.values() if x.intersects_bbox(spot, filled=False)]
            along = [x for x in joined if np.isclose(x.vertices[4], end).any()]
            (end,) = [x.vertices[-1] for x in along if stage(x.vertices[-1]) is not None]
        near = [
            plainly(text)
            for text, area in zip(ax.texts, texts, strict=True)
            if to_rgb(text.get_color()) == line.get_edgecolor()[:3]
            and path.intersects_bbox(area.padded(9 * point), filled=False)
        ]
        found.append((line.get_linestyle() not in ("-", "solid"), source, stage(end), near))
    assert sorted(x[:3] for x in found) == sorted(x[:3] for x in routes)
    labels = {x[:3]: x[3] for x in found}
    assert all(route[3] in labels[route[:3]] for route in routes)


def leslie(n):
    births = np.zeros((n, n))
    births[0, 1:] = np.linspace(0.2, 1.4, n - 1)
    return ipm.MatrixModel(np.diag(np.linspace(0.5, 0.9, n - 1), -1), births)


def two_traits():
    traits = [ipm.Trait(name, -2, 6, 10) for name in ("height", "roots")]
    up = ipm.Transition("up", "height", [0.6, 0.5], 0.4, trait="height")
    return ipm.IPM(traits, rate("lives") * up, rate("sows") * up)


def wordy():
    a, b, c, d = (rate(f"{name}_altitude_community") for name in ["f_p", "seed.mean", "size", "r"])
    P = dict.fromkeys([("a", "a"), ("a", "b"), ("b", "b"), ("b", "d"), ("c", "a")], a * (1 - b))
    F = dict.fromkeys([("c", "a"), ("d", "a"), ("d", "d")], a * b * c * d)
    return ipm.IPM(models.z, P, F, stages=list("abcd"))


MODELS = {
    "sheep": models.sheep,
    "bank": models.seed_bank,
    "ages": models.age_by_size,
    "two ages": lambda: models.age_by_size(2),
    "one age": lambda: models.age_by_size(1),
    "stages and ages": lambda: models.seed_bank(ages=4),
    "quality": lambda: models.varying("id", latent=ipm.Latent("id", 3)),
    "two traits": two_traits,
    "density": lambda: ipm.IPM(None, 0, ipm.Rate("f", "N + rain", "poisson", [2, -0.01, 1])),
    "no route": lambda: ipm.IPM(None, 0, 0),
    "wordy": wordy,
    "leslie": lambda: leslie(30),
    "one stage": lambda: ipm.MatrixModel([[0.5]], [[0.7]]),
    "zero": lambda: ipm.MatrixModel([[0]]),
    "collapsed": lambda: ipm.collapse(models.seed_bank(), 3),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_is_legible(name):
    assert_legible(draw(MODELS[name]()))


@pytest.mark.parametrize("size", [(4, 2.5), (5, 9), (14, 4)])
@pytest.mark.parametrize("name", ["sheep", "bank", "ages"])
def test_it_fits_given_axes_even_after_they_change_size(name, size):
    figure, (ax, _) = plt.subplots(1, 2, figsize=size, layout="constrained", dpi=200)
    assert draw(MODELS[name](), ax=ax) is ax
    assert_legible(ax)
    figure.set_size_inches(5, 3)
    assert_legible(ax)


def test_an_ipm_without_stages_goes_from_census_to_census():
    ax = draw(models.sheep())
    births = "0.5 * survival * breeding * weaning * lamb_size"
    assert_routes(ax, [(True, 0, 1, births), (False, 0, 2, "survival * growth")])
    assert {"z: 1.6 to 3.7", "z from growth", "z from lamb_size"} <= set(words(ax))
    assert {"roots unchanged", "roots as the parent's"} <= set(words(draw(two_traits())))


def test_stages_are_joined_by_their_expressions():
    routes = [
        (False, 0, 0, "stay * (1 - sprout)"),
        (False, 0, 1, "stay * sprout * seedling"),
        (False, 1, 1, "s * G"),
        (True, 1, 0, "0.8 * seeds"),
        (True, 1, 1, "0.2 * seeds * seedling"),
    ]
    ax = draw(models.seed_bank())
    assert_routes(ax, routes)
    assert words(ax)[:3] == ["seed", "plant", "z: -4 to 6"]


def test_routes_that_are_zero_are_left_out():
    P = {("a", "b"): rate("s"), ("b", "b"): 0, ("a", "a"): 0 * rate("t")}
    ax = draw(ipm.IPM(None, P, {("b", "a"): 2}))
    assert_routes(ax, [(False, 0, 1, "s"), (True, 1, 0, "2")])
    assert "survival (P)" not in words(draw(MODELS["density"]()))


def test_many_ages_are_cut_short():
    ages = [x for x in words(draw(models.age_by_size(22))) if x.startswith("age")]
    assert ages == ["age 0", "age 1", "age 21+"]


def test_an_undivided_model_has_one_kind_of_line():
    ax = draw(ipm.MatrixModel([[0, 1234.5], [3e-7, 0]]))
    assert_routes(ax, [(False, 1, 0, "1,234"), (False, 0, 1, "3e-7")])
    assert words(ax)[-1] == "survival and reproduction (K)"


@pytest.mark.parametrize("name", ["sheep", "bank", "ages"])
def test_an_ipm_may_have_only_k(name):
    core = core_of(MODELS[name]())
    cycle = copy.copy(core.cycle)
    cycle.written = {("K", *key[1:]): x for key, x in cycle.written.items()}
    ax = draw(model_from(Core(cycle, core.parameters)))
    assert_legible(ax)
    assert "survival and reproduction (K)" in words(ax)
    assert not {"survival (P)", "newborns", "survivors"} & set(words(ax))


@st.composite
def cycles(draw):
    name = st.text("aWil_ 1", min_size=1, max_size=40).map(lambda x: f"x{x}x")
    stages = draw(st.lists(name, min_size=1, max_size=6, unique=True))
    place = st.integers(0, len(stages) - 1)
    keys = draw(st.sets(st.tuples(st.booleans(), place, place), min_size=1, max_size=24))
    kernels, routes = [{}, {}], []
    for i, (is_birth, source, target) in enumerate(sorted(keys)):
        names = [f"r{i}_{j}" + "m" * n for j, n in enumerate(draw(SPELLINGS))]
        product = rate(names[0])
        for each in names[1:]:
            product = product * rate(each)
        kernels[is_birth][stages[source], stages[target]] = product
        routes.append((is_birth, source, target, " * ".join(names)))
    return ipm.IPM(None, *kernels, stages=stages), routes


SPELLINGS = st.lists(st.integers(0, 12), min_size=1, max_size=4)


@settings(max_examples=25)
@given(cycles())
def test_any_life_cycle_is_legible_and_true(case):
    model, routes = case
    ax = draw(model)
    assert_legible(ax)
    assert_routes(ax, routes)
    plt.close("all")


@pytest.mark.parametrize("seed", range(6))
def test_a_matrix_is_labelled_with_its_entries(seed):
    rng, n = np.random.default_rng(seed), seed + 2
    entries = rng.integers(1, 140, (2, n, n)) / 1000 * (rng.random((2, n, n)) < 0.6)
    ax = draw(ipm.MatrixModel(*entries))
    assert_legible(ax)
    assert_routes(ax, [(k, j, i, f"{entries[k, i, j]:g}") for k, i, j in np.argwhere(entries)])


def test_small_entries_are_left_out_only_with_a_note():
    A = np.full((11, 11), 1e-5) + np.eye(11) / 2 + np.diag([5e-4] + [0.3] * 9, -1)
    A[0, -1] = 4
    found = words(draw(ipm.MatrixModel(A)))
    assert found[-1] == "Not drawn: 99 entries below 0.001."
    assert "0.00051" in found, "It is the only way on from the first stage."
    assert words(draw(ipm.MatrixModel(A), threshold=0)).count("1e-5") == 99
    assert "0.00051" not in words(draw(ipm.MatrixModel(A), threshold=0.001))


def test_only_one_of_equal_ways_is_kept_as_the_main_one():
    A = np.full((11, 11), 1e-5) + np.eye(11) / 2
    assert words(draw(ipm.MatrixModel(A))).count("1e-5") <= 22


def test_names_replace_the_models_own():
    found = words(draw(models.seed_bank(), names={"seed": "bank", "G": "a - b", "z": "size"}))
    assert {"bank", "s * a - b", "size: -4 to 6"} <= set(found)


def test_text_is_never_mathematics():
    ax = draw(ipm.MatrixModel([[0, 2], [0.5, 0.5]], stages=["$x_1$", r"$\bad{$"]))
    assert words(ax)[:2] == [r"\$x_1\$", r"\$\bad{\$"]
    assert_legible(ax)
    assert_legible(draw(models.sheep(), names={"growth": r"$\bad{$", "z": "$"}))


@pytest.mark.parametrize(("kind", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_it_saves_as_a_drawing_and_changes_no_setting(kind, start):
    plt.figure()  # This settles the back end, which is a setting.
    before, file = dict(plt.rcParams), io.BytesIO()
    figure = pickle.loads(pickle.dumps(draw(models.seed_bank()).figure))
    figure.savefig(file, format=kind, bbox_inches="tight")
    assert file.getvalue().startswith(start)
    assert dict(plt.rcParams) == before


def test_ink_is_light_on_a_dark_ground():
    ax = draw(models.sheep(), ax=plt.figure().add_subplot(facecolor="black"))
    assert all(np.mean(to_rgb(text.get_color())) > 0.5 for text in ax.texts)


def test_bad_input_is_refused_with_the_remedy():
    for model, options, message in [
        (np.eye(2), {}, "Give arrays to MatrixModel"),
        (models.sheep().matrix(), {}, "draw the IPM itself"),
        (models.sheep(), {"names": {"grwth": "g"}}, "Did you mean 'growth'"),
        (leslie(3), {"names": ["a", "b", "c"]}, "must be a dict"),
        (ipm.MatrixModel(np.ones((30, 30))), {"threshold": 0}, "Raise threshold"),
        (leslie(3), {"threshold": -1}, "cannot be negative"),
        (leslie(3), {"threshold": "small"}, "finite number"),
        (leslie(3), {"ax": [1, 2]}, "one Matplotlib Axes"),
    ]:
        with pytest.raises(ModelError, match=message):
            draw(model, **options)
    assert not plt.get_fignums()
