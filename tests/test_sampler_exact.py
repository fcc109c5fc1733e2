"""The sampler against the posterior computed by enumerating every subset."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from dtwin_jax import Prior, spike_and_slab

LOG_SLABS = np.linspace(-9, 25, 69)
NODES, NODE_WEIGHTS = special.roots_sh_legendre(32)


def collinear(terms, rows=60, seed=0):
    """Powers of x, sin x and a duplicate, in odd units; the noise leaves real doubt."""
    rng = np.random.default_rng(seed)
    x, v = rng.uniform(-1, 1, (2, rows))
    columns = [x, np.sin(x), x**3, x * abs(x), v, v, np.sign(v), x**5, x * v, v**3, x**2, x**0]
    design = np.column_stack(columns[:terms]) * np.geomspace(0.3, 8, terms)
    return design, 3 * (x + 0.8 * x**3 - 0.35 * v + 0.3 * rng.normal(size=rows))


def orthant(mean, scale, freedom):
    """For each slab variance, the mass of a Student t where its one or two entries are positive,
    and the mean of the first entry there."""
    sd = np.sqrt(scale[:, 0, 0])[:, None]
    mass = stats.t.cdf(mean[:, :1] / sd, freedom)
    first = stats.t.isf(NODES * mass, freedom)
    inner = np.ones_like(first)
    if mean.shape[1] == 2:
        slope = scale[:, 0, 1:] / sd
        spread = (scale[:, 1, 1:] - slope**2) * (freedom + first**2) / (freedom + 1)
        inner = stats.t.cdf((mean[:, 1:] + slope * first) / np.sqrt(spread), freedom + 1)
    share = inner @ NODE_WEIGHTS + 1e-300
    return mass[:, 0] * share, (inner * (mean[:, :1] + sd * first)) @ NODE_WEIGHTS / share


def enumerate_posterior(design, target, prior, weights=None, force=(), forbid=(), signs=None):
    """Inclusion probabilities, mean coefficients and mean noise variance, the slab by quadrature.

    With signs, only the first signed term's mean is exact, and the noise variance is not.
    """
    rows, terms = design.shape
    signs = signs or {}
    column_unit = np.sqrt(np.mean(design**2, 0)) if prior.standardize else np.ones(terms)
    target_unit = np.sqrt(np.mean(target**2)) if prior.standardize else 1.0
    design, target = design / column_unit, target / target_unit
    optional = [k for k in range(terms) if k not in (*force, *forbid)]
    slab, shape = np.exp(LOG_SLABS), prior.noise_shape + rows / 2
    log_masses, summaries = [], []
    for chosen in itertools.product([False, True], repeat=len(optional)):
        picked = list(itertools.compress(optional, chosen))
        subset = sorted([*force, *picked])
        values, vectors = np.linalg.eigh(design[:, subset].T @ design[:, subset])
        values = np.maximum(values, 0) + 1 / slab[:, None]
        rotated = vectors.T @ design[:, subset].T @ target
        rate = prior.noise_rate + (target @ target - (rotated**2 / values).sum(1)) / 2
        mean = (rotated / values) @ vectors.T
        log_mass = (
            special.betaln(
                prior.inclusion_successes + len(picked),
                prior.inclusion_failures + len(optional) - len(picked),
            )
            + (0 if weights is None else np.log(weights)[picked].sum())
            - prior.slab_shape * LOG_SLABS
            - prior.slab_rate / slab
            - np.log(values * slab[:, None]).sum(1) / 2
            - shape * np.log(rate)
        )
        if signed := [subset.index(k) for k in signs if k in subset]:
            flip = np.array([signs[subset[j]] for j in signed])
            basis = flip[:, None] * vectors[signed]
            scale = np.einsum("ij,sj,kj,s->sik", basis, 1 / values, basis, rate / shape)
            mass, first_mean = orthant(flip * mean[:, signed], scale, 2 * shape)
            log_mass += np.log(2 ** len(signed) * mass + 1e-300)
            mean[:, signed[0]] = flip[0] * first_mean
        summary = np.zeros((len(slab), 2 * terms + 1))
        summary[:, subset] = 1
        summary[:, terms:-1][:, subset] = mean * target_unit / column_unit[subset]
        summary[:, -1] = rate / (shape - 1) * target_unit**2
        log_masses.append(special.logsumexp(log_mass))
        summaries.append(special.softmax(log_mass) @ summary)
    average = special.softmax(log_masses) @ np.array(summaries)
    return average[:terms], average[terms:-1], average[-1]


def assert_within_monte_carlo_error(draws, exact, floor=0.0):
    """Five standard errors, estimated from the means of 40 long batches."""
    batches = draws.reshape(40, -1, *draws.shape[2:]).mean(1)
    error = batches.std(0, ddof=1) / np.sqrt(len(batches))
    np.testing.assert_array_less(abs(batches.mean(0) - exact), 5 * error + floor)


def assert_inclusion_is_exact(posterior, exact):
    assert np.sum((exact > 0.05) & (exact < 0.95)) >= 2, "the problem must leave doubt"
    assert_within_monte_carlo_error(posterior.coefficients != 0, exact, floor=2e-4)
    np.testing.assert_allclose(posterior.inclusion_probability, exact, atol=0.02)


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        (Prior(), {}),
        (Prior.paper(), {}),
        (Prior(), {"weights": np.geomspace(0.1, 10, 12), "force": [8], "forbid": [0]}),
        (Prior(2.0, 3.0, noise_shape=3.0, noise_rate=0.5, slab_shape=2.0, slab_rate=7.0), {}),
    ],
    ids=["default", "paper", "preferences", "hyperparameters"],
)
def test_posterior_equals_enumeration(prior, options):
    design, target = collinear(12)
    inclusion, mean, noise_variance = enumerate_posterior(design, target, prior, **options)
    posterior = spike_and_slab(design, target, prior=prior, draws=20_500, **options)
    assert_inclusion_is_exact(posterior, inclusion)
    assert_within_monte_carlo_error(posterior.coefficients, mean, floor=1e-12)
    assert_within_monte_carlo_error(posterior.noise_variance, noise_variance)
    assert not posterior.chains_disagree


@pytest.mark.parametrize(
    ("signs", "force"),
    [
        ({2: 1, 3: 1}, []),
        ({0: -1, 4: 1}, []),
        ({4: 1, 0: 1}, [4]),
        ({0: -1, 1: -1}, [0, 1]),
    ],
    ids=["right", "wrong", "forced-wrong", "collinear-forced-wrong"],
)
def test_signed_posterior_equals_quadrature(signs, force):
    design, target = collinear(7)
    options = {"signs": signs, "force": force, "forbid": [5]}
    inclusion, mean, _ = enumerate_posterior(design, target, Prior(), **options)
    posterior = spike_and_slab(design, target, draws=20_500, **options)
    assert_inclusion_is_exact(posterior, inclusion)
    first = next(iter(signs))
    assert_within_monte_carlo_error(posterior.coefficients[..., first], mean[first])
    for term, sign in signs.items():
        assert np.all(sign * posterior.coefficients[..., term] >= 0)


def test_forced_term_far_on_the_wrong_side_stays_just_inside():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(40_000, 2))
    target = design @ [-1.0, 2.0] + rng.normal(size=len(design))
    posterior = spike_and_slab(design, target, force=[0, 1], signs={0: 1}, draws=20_500)
    # 140 standard deviations out, the posterior is exponential at the log likelihood's slope.
    residual = target - design[:, 1] * np.linalg.lstsq(design[:, 1:], target)[0]
    scale = np.mean(residual**2) / -(design[:, 0] @ residual)
    assert posterior.mean[0] == pytest.approx(scale, rel=0.02)
    assert posterior.sd[0] == pytest.approx(scale, rel=0.03)
