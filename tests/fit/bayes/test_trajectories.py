"""The sampler on densities whose moments are known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipmbook as ipm
from ipmbook.fit.bayes.frame import Frame
from ipmbook.fit.bayes.trajectories import DRAWS, Noise, Plan, Point, Tuning, advance
from ipmbook.linalg.compiling import Compiled
from tests.fit.integrated import textbook


def one_draw_from_each(cost, starts, step, deepest=10):
    """Exact draws are still exact after it, if the sampler is right."""

    def draw(position, noise):
        value, slope = (potential := jax.value_and_grad(cost))(position)
        point, plan = Point(position, slope, value), Plan(1, deepest, 0.0)
        _, points, statistics = advance(potential, point, Tuning(step, 0.0), plan, noise)
        return points.position[0], statistics[0]

    rng, found = np.random.default_rng(2), []
    run = Compiled(
        lambda starts, noise: jax.lax.map(
            lambda x: draw(x[0], x[1]), (starts, jax.tree.map(lambda x: x[:, None], noise))
        )
    )
    for rows in starts.reshape(-1, DRAWS, starts.shape[1]):
        found.append(run(rows, Noise.drawn(rng, starts.shape[1])))
    return map(np.concatenate, zip(*found, strict=True))


@pytest.mark.parametrize("step", [0.25, 0.9])
def test_a_skewed_and_curved_density_is_left_as_it_is(step):
    def cost(x):
        return jnp.exp(x[0]) - 2 * x[0] + (x[1] - x[0] ** 2 / 2) ** 2 / 2 + x[2] ** 2 / 32

    rng, count = np.random.default_rng(1), 20_000
    first = np.log(rng.gamma(2, size=count))
    start = np.column_stack([first, rng.normal(first**2 / 2), rng.normal(0, 4, count)])
    x, _ = one_draw_from_each(cost, start, step)
    ranks = [
        stats.gamma.cdf(np.exp(x[:, 0]), 2),
        *stats.norm.cdf([x[:, 1] - x[:, 0] ** 2 / 2, x[:, 2] / 4]),
    ]
    assert min(stats.kstest(each, "uniform").pvalue for each in ranks) > 0.001
    assert (x != start).any(1).mean() > 0.7


def test_a_trajectory_of_just_over_a_circle_is_noticed():
    start = np.random.default_rng(1).normal(size=(100, 200))
    _, statistics = one_draw_from_each(lambda x: x @ x / 2, start, 0.43)
    assert statistics[:, 2].max() <= 15


def test_a_few_draws_far_from_the_mode_give_a_normals_metric():
    rng = np.random.default_rng(1)
    root = np.tril(rng.normal(size=(4, 4))) + 3 * np.eye(4)
    x = 500 + 1000 * rng.normal(size=(2, 6, 4))
    frame = Frame(np.zeros(4), np.eye(4), np.ones(0))
    basis = frame.learnt(x, x @ np.linalg.inv(root @ root.T), is_settled=False).basis
    assert_allclose(basis @ basis.T, root @ root.T, atol=0.02)


def test_counts_that_say_nothing_leave_the_first_numbers_their_priors():
    def life_cycle(r):
        P = {(stage, "adult"): r["survival"] for stage in ["yearling", "adult"]}
        return ipm.IPM(None, P, {("adult", "yearling"): 0.5})

    priors = {"initial.N[yearling]": dist.LogNormal(3, 1), "initial.N[adult]": dist.Gamma(4, 0.1)}
    counts = ipm.Counts({"year": [0, 1], "count": [50, 50]}, error="normal", sd=1e6)
    rates = {"survival": ("~ 1", "bernoulli")}
    draws = ipm.fit_joint(None, rates, counts=counts, model=life_cycle, priors=priors, seed=1).draws
    young, old = np.log(draws["initial.N[yearling]"]), draws["initial.N[adult]"]
    assert_allclose([young.mean(), young.std(), old.mean(), old.std()], [3, 1, 40, 20], rtol=0.06)


@pytest.mark.filterwarnings("ignore:Chance in individual fates")  # These counts have none.
def test_the_textbook_integrated_model_takes_few_steps():
    posterior = textbook.fit(100, 20, 100)
    assert posterior.to_arviz().sample_stats.n_steps.mean() < 32
    assert posterior.summary().ess.min() > 2000
    found = posterior.summary().loc["daughters.Intercept"]
    assert abs(found["mean"] - np.log(textbook.DAUGHTERS)) < 3 * found["sd"]
