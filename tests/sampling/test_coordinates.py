"""The change of variables: its bounds, its Laplace approximation, and its Jacobian by finite differences."""

import itertools

import numpy as np
import pytest

import jaxcic
from jaxcic.params import stage_probability
from jaxcic.sampling.coordinates.domain import FAR, Domain, Scene, Values
from jaxcic.sampling.coordinates.laplace import Gaussian
from jaxcic.sampling.coordinates.whitening import refitted, values_at
from jaxcic.sampling.model import quantities
from jaxcic.sampling.preparation import prepared

FREE = [free for free in itertools.product([True, False], repeat=5) if any(free)]


def domain_of(free, cic_is_ratio):
    """Two biases, with bounds close enough to bend nearly every coordinate."""
    unit = 1.0 if cic_is_ratio else 0.5
    held = np.array([1000.0, 25.0, 0.015 * unit, 300.0, 0.03, 0.05, 0.0])
    ends = (
        Values(*np.where(free, each, held))
        for each in (
            [995.0, 2.5, 0.002 * unit, 200.0, 0.01, 0.0, -FAR],
            [FAR, FAR, 0.03 * unit if cic_is_ratio else 0.0095, 350.0, 0.05, 0.1, FAR],
        )
    )
    lower, upper = (end._replace(bias=np.full(2, end.bias)) for end in ends)
    return Domain(lower, upper, Values(*np.array(free)), cic_is_ratio, 604.0, 1.3 / unit)


def even_light(free, cic_is_ratio):
    rng = np.random.default_rng(1)
    centre = np.array([0.35, np.log(0.045), np.log(300), np.log(25), 1000, 998])
    slopes = np.tril(rng.normal(0, 0.2, (6, 4)), -1)
    scale = np.array([0.15, 0.3, 0.2, 0.1, 4, 5])
    gaussian = Gaussian(centre, slopes, scale, rng.normal(0, 0.2, 6), rng.uniform(0.8, 1.2, 6))
    bias, noise, cic, gain, flux = free
    moves = np.array([cic and flux, cic or flux, gain, noise, bias, bias])
    domain = domain_of((*free, False, False), cic_is_ratio)
    return domain, gaussian, moves, rng.normal(size=(4, 6))


def scene(free, cic_is_ratio):
    """Three levels. The last of `free` is cic_per_flux, since a scene's fluxes always are."""
    domain, rng = domain_of((*free[:4], True, free[4], True), cic_is_ratio), np.random.default_rng(1)
    members, mean = np.array([[1.0, 0, 0], [0, 1, 1]]), np.array([1012.0, 1030])
    levels = Scene(members, None, 0, 0.96, 1.01, mean, np.array([7e3, 2e4]), 1.0)
    centre = np.array([0.03, domain.lower.cic + 0.002, 625, np.log(600), 0, 0, *mean, 2000, 0, 5, 50])
    if not cic_is_ratio:
        # Such a Q is most of P, and adds most of a gain to every mean.
        centre[6:9] += 200
    scale = np.array([0.03, 0.003, 300, 0.2, 4, 5, 5, 9, 30, 10, 10, 10])
    scale[4:9] *= 1 if cic_is_ratio else 10
    slopes = np.pad(np.tril(rng.normal(0, 0.2, (12, 4)), -1), ((0, 0), (0, 8)))
    slopes[6:, 4:6], slopes[9:, 6:9] = 0.3, -0.2 * np.eye(3)
    gaussian = Gaussian(
        centre, (slopes * scale[:, None] / scale)[:, :9], scale, rng.normal(0, 0.2, 12), np.ones(12)
    )
    bias, noise, cic, gain, per_flux = free
    moves = np.array([per_flux, cic, noise, gain, bias, bias, *[True] * 6])
    domain = domain._replace(upper=domain.upper._replace(flux=FAR), scene=levels)
    return domain, gaussian, moves, rng.normal(size=(4, 12))


@pytest.mark.parametrize("setting", [even_light, scene])
@pytest.mark.parametrize("cic_is_ratio", [True, False])
def test_jacobian_is_that_of_the_free_parameters(setting, cic_is_ratio):
    for free in FREE:
        domain, gaussian, moves, points = setting(free, cic_is_ratio)
        differences = []
        for z in points:
            steps = 1e-5 * np.outer([1, -1], moves)[:, None] * np.eye(len(z))
            values = values_at(np, domain, gaussian, z + steps)[0]
            parts = [each for each, is_free in zip(values, domain.free, strict=True) if is_free]
            ahead, behind = np.concatenate(parts, axis=-1)
            measured = np.linalg.slogdet(((ahead - behind) / 2e-5)[moves])[1]
            differences.append(values_at(np, domain, gaussian, z)[1] + (z[~moves] ** 2).sum() / 2 - measured)
        assert np.ptp(differences) < 1e-5, free


@pytest.mark.parametrize("setting", [even_light, scene])
@pytest.mark.parametrize("cic_is_ratio", [True, False])
def test_refitting_keeps_the_draws_and_centres_them(setting, cic_is_ratio):
    for free in FREE:
        domain, gaussian, moves, _ = setting(free, cic_is_ratio)
        z = np.random.default_rng(0).normal(0.3, 0.7, (40, len(moves)))
        new, moved = refitted(domain, gaussian, z)
        before, after = values_at(np, domain, gaussian, z)[0], values_at(np, domain, new, moved)[0]
        np.testing.assert_allclose(np.hstack(after), np.hstack(before), rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(moved.mean(axis=0), 0, atol=1e-8)


@pytest.mark.slow
def test_the_laplace_approximation_has_the_errors_of_the_fit(darks):
    best, target = prepared(darks((2, 512, 512)), "exact", None, None, 604)
    draws = 4000
    found = quantities(np, target, np.random.default_rng(0).normal(size=(draws, 6)))
    for name in jaxcic.Params._fields:
        assert found[name].std() == pytest.approx(getattr(best.errors, name), rel=4 / np.sqrt(2 * draws)), (
            name
        )


@pytest.mark.parametrize("setting", [even_light, scene])
@pytest.mark.parametrize("cic_is_ratio", [True, False])
def test_the_whole_domain_is_reached_and_never_left(setting, cic_is_ratio):
    domain, gaussian, _, z = setting([True] * 5, cic_is_ratio)
    values = values_at(np, domain, gaussian, np.random.default_rng(0).normal(0, 3, (20_000, z.shape[1])))[0]
    for name in ("cic", "gain", "flux"):
        value, low, high = (getattr(each, name) for each in (values, domain.lower, domain.upper))
        fraction = (value - low) / (min(high, value.max() + 1) - low)
        assert fraction.min() < 0.01 and (fraction.max() > 0.99 or high == FAR)
        # A point outside would have been clipped onto a bound.
        assert np.mean((value == low) | (value == high)) < 1e-3
    assert np.all(domain.rate(np, values) <= stage_probability(values.gain, 604) * (1 + 1e-12))
