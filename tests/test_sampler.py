"""The sampler on hard designs, its posterior's summaries, its compiled core and bad input."""

import functools
import itertools
import tracemalloc

import jax
import numpy as np
import pytest

from dtwin_jax import InputError, Posterior, Prior, spike_and_slab
from dtwin_jax._problem import RegressionProblem
from dtwin_jax._sampler import Preferences, driver, run_chains, sample


def sparse(rows=200, terms=8, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, terms))
    return design, 2 * design[:, 1] - design[:, 3] + 0.5 * rng.normal(size=rows)


def selected(posterior):
    return list(np.flatnonzero(posterior.selected))


@functools.cache
def two_masses():
    """The paper's two masses: all monomials to degree 6, and each spring's cubic force."""

    def rate(state, force):
        x, v, y, w = state
        link = 2000 * (x - y) + 4 * (v - w) + 5e4 * (x - y) ** 3
        return np.array([v, force[0] - 4000 * x - 4 * v - 5e4 * x**3 - link, w, force[1] + link])

    states = [np.array([0.1, 0, 0.1, 0])]
    for force in np.random.default_rng(0).normal(0, 50, (999, 2)):
        states.append(states[-1] + 1e-3 * rate(states[-1] + 5e-4 * rate(states[-1], force), force))
    states = np.array(states)
    powers = [p for d in range(7) for p in itertools.combinations_with_replacement(range(4), d)]
    design = np.column_stack([states[:, list(p)].prod(1) for p in powers] + [np.sin(states)])
    link = 5e4 * (states[:, 0] - states[:, 2]) ** 3
    cubic = [powers.index(p) for p in [(0, 0, 0), (0, 0, 2), (0, 2, 2), (2, 2, 2)]]
    return design, [-5e4 * states[:, 0] ** 3 - link, link], cubic


@pytest.mark.parametrize("noise", [0, 1e-5, 0.05, 0.45])
def test_finds_the_cubic_springs_of_two_masses(noise):
    design, targets, cubic = two_masses()
    rng = np.random.default_rng(1)
    for target in targets:
        posterior = spike_and_slab(design, target + rng.normal(0, noise * target.std(), 1000))
        assert selected(posterior) == cubic


def test_near_and_exact_duplicates_share_their_probability():
    rng = np.random.default_rng(0)
    x, v = rng.uniform(-0.01, 0.01, (2, 1000))
    design = np.column_stack([x, np.sin(x), x, v, v**3, x * v])
    posterior = spike_and_slab(design, 1000 * x + 500 * v + 1e-3 * rng.normal(size=1000))
    first, near, copy, *_ = posterior.inclusion_probability
    assert [near, copy] == pytest.approx([first, first], abs=0.05)
    assert first < 0.9, "none of the three is needed, given another"
    np.testing.assert_allclose(posterior.coefficients[..., :3].sum(-1), 1000, rtol=1e-4)
    assert not posterior.chains_disagree


def test_units_change_nothing():
    design, target = sparse()
    units = np.geomspace(1e-30, 1e30, 8)
    plain, converted = spike_and_slab(design, target), spike_and_slab(design * units, 1e-9 * target)
    np.testing.assert_allclose(converted.coefficients * units * 1e9, plain.coefficients, rtol=1e-6)
    np.testing.assert_allclose(converted.noise_variance * 1e18, plain.noise_variance, rtol=1e-6)


def test_pure_noise_rarely_includes_anything():
    rng = np.random.default_rng(0)
    posterior = spike_and_slab(rng.normal(size=(1000, 40)), rng.normal(size=1000))
    assert posterior.coefficients.any(-1).mean() < 0.05
    assert not posterior.chains_disagree


def test_zero_target_and_zero_column():
    design, target = sparse()
    assert selected(spike_and_slab(design, 0 * target)) == []
    design[:, 0] = 0
    posterior = spike_and_slab(design, target, force=[0])
    assert posterior.inclusion_probability[0] == 0
    assert selected(posterior) == [1, 3]
    assert (posterior.r_hat[0], posterior.effective_sample_size[0]) == (1, 10_000)
    assert np.all(posterior.r_hat[[1, 3]] < 1.01)
    assert np.all(posterior.effective_sample_size[[1, 3]] > 5000)


def test_slots_grow_when_they_fill():
    rng = np.random.default_rng(0)
    design, true = rng.normal(size=(300, 60)), driver.FIRST_SLOTS + 8
    posterior = spike_and_slab(design, design[:, :true].sum(1) + 0.01 * rng.normal(size=300))
    assert selected(posterior) == list(range(true))


def test_prediction_has_the_moments_of_the_draws():
    design, target = sparse(rows=20)
    posterior = spike_and_slab(design, target)
    fitted = posterior.coefficients.reshape(-1, 8) @ design.T
    mean, sd = posterior.predict(design)
    np.testing.assert_allclose(mean, fitted.mean(0))
    np.testing.assert_allclose(sd**2, fitted.var(0) + posterior.noise_variance.mean())
    np.testing.assert_allclose(posterior.sd, posterior.coefficients.std((0, 1)))
    with pytest.raises(InputError, match=r"shape \(rows, 8\)"):
        posterior.predict(design[:, :3])


def test_disagreement_means_different_modes_and_not_rare_visits():
    def disagree(indices, values):
        return Posterior(2, indices, values, np.ones((4, 1000))).chains_disagree

    indices = np.zeros((4, 1000, 1), int)
    values = np.random.default_rng(0).normal(5, 1, indices.shape)
    indices[0, :20] = 1
    assert not disagree(indices, values)
    assert disagree(indices, values + np.array([0, 0, 0, 4])[:, None, None])
    indices[0] = 1
    assert disagree(indices, values)


def test_a_memory_map_is_read_in_blocks(tmp_path):
    design, target = sparse(rows=200_000)
    np.save(tmp_path / "design.npy", design.astype(np.float32))
    spike_and_slab(*sparse())  # compilation allocates too
    tracemalloc.start()
    posterior = spike_and_slab(np.load(tmp_path / "design.npy", mmap_mode="r"), target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < design.nbytes / 2
    assert posterior.sd[1] == pytest.approx(0.5 / np.sqrt(200_000), rel=0.05)


def test_problems_of_different_sizes_are_sampled_together():
    design, target = sparse()
    whole = RegressionProblem.from_rows(design[:90], target[:90])
    whole += RegressionProblem.from_rows(design[90:], target[90:])
    preferences = [Preferences.uniform(8), Preferences.uniform(3)]
    first, second = sample([whole, whole.take(np.array([3, 0, 1]))], preferences, Prior())
    assert (selected(first), selected(second)) == ([1, 3], [0, 2])
    np.testing.assert_allclose(second.mean[[2, 0]], first.mean[[1, 3]], atol=0.005)


def test_similar_problems_compile_nothing(caplog):
    before = spike_and_slab(*sparse())
    with jax.log_compiles():
        spike_and_slab(*sparse(rows=50, terms=40), prior=Prior.paper(), force=[2], seed=7)
        assert np.array_equal(spike_and_slab(*sparse()).coefficients, before.coefficients)
        assert not np.array_equal(spike_and_slab(*sparse(), seed=1).mean, before.mean)
        jax.jit(lambda x: x + 1)(0.0)  # shows that a compilation would be seen
    assert caplog.text.count("Compiling") == 1
    assert not jax.config.jax_enable_x64


def test_core_lowers_for_cuda_without_callbacks():
    run = functools.partial(run_chains, slots=8, draws=100, burn_in=10, chains=4, lockstep=True)
    arguments = RegressionProblem.from_rows(*sparse()), Preferences.uniform(8), Prior()
    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(run), platforms=["cuda"])(
            jax.random.key(0), *arguments
        )
    assert exported.out_avals[1].shape == (4, 90, 8)
    assert "custom_call" not in exported.mlir_module()


def with_entry(array, place, value):
    array = array.copy()
    array[place] = value
    return array


DESIGN, TARGET = sparse(rows=5000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": with_entry(DESIGN, (4500, 2), np.nan)}, "NaN at row 4500, column 2"),
        ({"target": with_entry(TARGET, 7, np.inf)}, "target has an infinite value at row 7"),
        ({"design": DESIGN * 1e200}, "not finite"),
        ({"design": DESIGN[:, 0]}, r"shape \(rows, columns\)"),
        ({"design": DESIGN.astype(complex)}, "real numbers"),
        ({"target": TARGET[:-1]}, r"shape \(5000,\)"),
        ({"design": DESIGN[:2], "target": TARGET[:2]}, "Too few rows"),
        ({"weights": -np.ones(8)}, "not negative"),
        ({"weights": [1, 2]}, "one for each column"),
        ({"force": [8]}, "columns are 0 to 7"),
        ({"force": [1], "forbid": [1]}, "both forced and forbidden"),
        ({"signs": {0: 2}}, "signs must each be"),
        ({"draws": 400}, "includes burn_in"),
        ({"chains": 0}, "chains must be"),
        ({"prior": Prior(noise_rate=0)}, "noise_rate must be positive"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        spike_and_slab(**{"design": DESIGN, "target": TARGET, **change})


def test_a_gram_matrix_that_rounding_left_indefinite_still_gives_the_terms():
    design, target = sparse()
    design = np.column_stack([design, design[:, 0] + design[:, 2]])
    gram = design.T @ design
    gram[-1, -1] *= 1 - 1e-11
    problem = RegressionProblem(gram, design.T @ target, target @ target, np.float64(len(target)))
    forced = np.isin(np.arange(9), [0, 2, 8])
    (posterior,) = sample(
        [problem], [Preferences(np.zeros(9), forced, np.ones(9, bool), np.zeros(9))], Prior()
    )
    assert posterior.coefficients[..., [1, 3]].mean(axis=(0, 1)) == pytest.approx([2, -1], abs=0.15)
