"""The change of variables: its inverse, its bounds, and its Jacobian by finite differences."""

import itertools

import numpy as np
import pytest

from jaxcic.params import stage_probability
from jaxcic.sampling import coordinates
from jaxcic.sampling.coordinates import FAR, Domain, Whitening

FREE = [free for free in itertools.product([True, False], repeat=5) if any(free)]


def setting(free, cic_is_ratio):
    """Two frames, with bounds close enough to bend every coordinate but the read noise."""
    unit = 1.0 if cic_is_ratio else 0.5
    held = np.array([1000.0, 25.0, 0.015 * unit, 300.0, 0.03])
    lower = np.where(free, [995.0, 2.5, 0.002 * unit, 200.0, 0.01], held)
    upper = np.where(free, [FAR, FAR, 0.03 * unit if cic_is_ratio else 0.0095, 350.0, 0.05], held)
    domain = Domain(lower, upper, cic_is_ratio, 1.3 / unit, 604.0)
    rng = np.random.default_rng(1)
    centre = np.array([0.35, np.log(0.045), np.log(300), np.log(25), 1000, 998])
    slopes = np.tril(rng.normal(0, 0.2, (6, 4)), -1)
    scale = np.array([0.15, 0.3, 0.2, 0.1, 4, 5])
    white = Whitening(centre, slopes, scale, rng.normal(0, 0.2, 6), rng.uniform(0.8, 1.2, 6))
    return domain, white, rng.normal(size=(4, 6))


@pytest.mark.parametrize("cic_is_ratio", [True, False])
def test_jacobian_is_that_of_the_free_parameters(cic_is_ratio):
    for free in FREE:
        domain, white, points = setting(free, cic_is_ratio)
        moving, kept = domain.moving(np, 2), [free[0], *free]
        differences = []
        for z in points:
            around = z + 1e-5 * np.stack([np.eye(6), -np.eye(6)])
            y = coordinates.unwhitened(np, domain, white, around)[0]
            values = np.concatenate(coordinates.natural(np, domain, y)[0], axis=-1)
            measured = np.linalg.slogdet(((values[0] - values[1]) / 2e-5)[moving][:, kept])[1]
            y, first = coordinates.unwhitened(np, domain, white, z)
            idle = -(z[~moving] ** 2).sum() / 2
            differences.append(first + coordinates.natural(np, domain, y)[1] - idle - measured)
        assert np.ptp(differences) < 1e-5, free


@pytest.mark.parametrize("cic_is_ratio", [True, False])
def test_whitening_inverts(cic_is_ratio):
    for free in FREE:
        domain, white, z = setting(free, cic_is_ratio)
        y = coordinates.unwhitened(np, domain, white, z)[0]
        np.testing.assert_allclose(
            coordinates.whitened(domain, white, y), z * domain.moving(np, 2), atol=1e-9
        )


@pytest.mark.parametrize("cic_is_ratio", [True, False])
def test_the_whole_domain_is_reached_and_never_left(cic_is_ratio):
    domain, white, _ = setting([True] * 5, cic_is_ratio)
    z = np.random.default_rng(0).normal(0, 3, (20_000, 6))
    y = coordinates.unwhitened(np, domain, white, z)[0]
    # Without the clip in `natural`, which would hide a point outside.
    share, total = y[:, 0], np.exp(y[:, 1])
    for column, values in {
        2: share * total / domain.weight,
        3: np.exp(y[:, 2]),
        4: (1 - share) * total,
    }.items():
        fraction = (values - domain.lower[column]) / (domain.upper[column] - domain.lower[column])
        assert -1e-12 < fraction.min() < 0.01 and 0.99 < fraction.max() < 1 + 1e-12
    params = coordinates.parameters_at(domain, white, z)
    assert np.all(params.register_cic <= stage_probability(params.gain, 604) * (1 + 1e-12))
