"""Random cameras, scenes and defects, with a quick register that shares nothing with the models."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

STAGES = 604
Random = np.random.Generator
Shape = tuple[int, int, int]


class Case(NamedTuple):
    """`gain_dn` is None without multiplication. `background` is the flux without the sources.

    `response` is the share of a reading that the read-out takes from the one before; 0 for none.
    """

    kind: str
    frames: np.ndarray
    gain_dn: float | None
    e_per_dn: float | None
    noise_dn: float
    background: np.ndarray
    defects: tuple[str, ...]
    response: float


def _between(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _ramp(rng: Random, shape: Shape, depth: float) -> np.ndarray:
    """A smooth field of mean about 1: a tilt and a vignette."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[1:]), indexing="ij", sparse=True)
    centre = rng.uniform(-0.6, 0.6, 2)
    return np.exp(
        depth * (rng.uniform(-0.5, 0.5) * x + 0.5 - 0.6 * ((y - centre[0]) ** 2 + (x - centre[1]) ** 2))
    )


def _spots(
    rng: Random, shape: Shape, electrons: np.ndarray, width: float, moves: np.ndarray | None = None
) -> np.ndarray:
    """Gaussian spots at random places. `electrons`, and `moves` for each axis, have shape (frames, spots)."""
    moves = np.zeros((2, 1, 1)) if moves is None else moves
    y, x = (
        np.exp(
            -((np.arange(n) - (rng.uniform(0, n, electrons.shape[1]) + move)[..., None]) ** 2)
            / (2 * width**2)
        )
        for n, move in zip(shape[1:], moves, strict=True)
    )
    return (y.swapaxes(1, 2) * electrons[:, None]) @ x / (2 * np.pi * width**2)


def _number(rng: Random, shape: Shape, low: float, high: float) -> int:
    return max(int(shape[1] * shape[2] * _between(rng, low, high)), 2)


def _stars(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    electrons = (10 + 10 * sky) * (1 + rng.pareto(1.0, (1, _number(rng, shape, 3e-4, 3e-3)))).clip(max=300)
    return _spots(rng, shape, electrons, rng.uniform(0.7, 2.5))


def _cloud(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    width = shape[1] * rng.uniform(0.04, 0.2)
    atoms = _between(rng, 2, 100) * 2 * np.pi * width**2 * rng.uniform(0.85, 1.15, (shape[0], 1))
    return _spots(rng, shape, atoms, width)


def _speckle(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    grain = rng.uniform(1.0, 3.0)
    field = sum(gaussian_filter(rng.normal(size=shape), (0, grain, grain)) ** 2 for _ in range(2))
    width = shape[1] * rng.uniform(0.1, 0.25)
    return (
        field
        / np.mean(field)
        * _spots(rng, shape, np.full((1, 1), _between(rng, 1, 20) * 2 * np.pi * width**2), width)
    )


def _spectrum(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    y, x = np.arange(shape[1])[:, None], np.arange(shape[2])
    lines = np.exp(-((x - rng.uniform(0, shape[2], (8, 1))) ** 2) / (2 * rng.uniform(0.8, 2) ** 2))
    colours = 1 + 0.5 * np.sin(x / rng.uniform(10, 50)) + rng.exponential(2, 8) @ lines
    tilt, width = rng.uniform(-0.05, 0.05), rng.uniform(1, 4)
    traces = sum(
        np.exp(-((y - row - tilt * x) ** 2) / (2 * width**2))
        for row in rng.uniform(0, shape[1], rng.integers(1, 6))
    )
    return (_between(rng, 2, 50) * traces * colours)[None]


def _blinking(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    spots, duty, memory = _number(rng, shape, 2e-3, 2e-2), rng.uniform(0.03, 0.3), rng.uniform(0, 0.8)
    on = rng.random((shape[0], spots)) < duty
    for frame in range(1, shape[0]):
        on[frame] = np.where(rng.random(spots) < memory, on[frame - 1], on[frame])
    return _spots(
        rng, shape, on * _between(rng, 30, 1000) * rng.gamma(4, 0.25, on.shape), rng.uniform(0.9, 1.8)
    )


def _warm_pixels(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    return (rng.random(shape[1:]) < _between(rng, 0.005, 0.1)) * rng.exponential(
        _between(rng, 0.1, 2), (1, *shape[1:])
    )


def _half_lit(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    lit = np.arange(shape[2]) > shape[2] * rng.uniform(0.3, 0.7)
    return (lit * _between(rng, 0.5, 100) * _ramp(rng, shape, 0.3))[None]


def _alternating(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    first, second = (_stars(rng, shape, sky) + _between(rng, 0.05, 5) for _ in range(2))
    return np.where(np.arange(shape[0])[:, None, None] % 2, first, second)


def _fading(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    decay = np.exp(-np.linspace(0, rng.uniform(0.5, 3), shape[0]))[:, None, None]
    return decay * (_stars(rng, shape, sky) + _between(rng, 0.5, 20) * _ramp(rng, shape, 0.5))


def _moving(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    """Particles that diffuse, or stars that jitter together."""
    spots = _number(rng, shape, 5e-4, 5e-3)
    steps = rng.normal(0, rng.uniform(0.2, 2), (2, shape[0], spots))
    moves = steps.cumsum(axis=1) if rng.random() < 0.5 else steps[..., :1]
    electrons = _between(rng, 30, 1000) * rng.gamma(4, 0.25, (1, spots))
    return _spots(rng, shape, electrons, rng.uniform(0.9, 2), moves)


def _drifting(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    """A textured specimen that slides across the field."""
    texture = np.exp(
        rng.uniform(0.3, 1)
        * _unit(gaussian_filter(rng.normal(size=shape[1:]), rng.uniform(1.5, 5), mode="wrap"))
    )
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, shape[1:]), indexing="ij", sparse=True)
    speed = rng.normal(0, 0.3, 2)
    phase = (speed[0] * rows + speed[1] * columns) * np.arange(shape[0])[:, None, None]
    moved = np.fft.ifft2(np.fft.fft2(texture) * np.exp(-2j * np.pi * phase)).real
    return _between(rng, 0.5, 50) * moved.clip(0)


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def _sharp_blinks(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    """Spots sampled at under a pixel, each lit for one frame."""
    spots, electrons, width = _number(rng, shape, 3e-4, 3e-3), _between(rng, 20, 500), rng.uniform(0.55, 0.9)
    return np.concatenate(
        [_spots(rng, shape, electrons * rng.gamma(4, 0.25, (1, spots)), width) for _ in range(shape[0])]
    )


def _binned_spectra(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    """Lines and a continuum from a source that flickers, in frames of one or a few rows."""
    x, widths = np.arange(shape[2]), rng.uniform(0.8, 3, (12, 1))
    lines = np.exp(-((x - rng.uniform(0, shape[2], (12, 1))) ** 2) / (2 * widths**2))
    continuum = np.exp(-((x / shape[2] - rng.random()) ** 2) / 0.1)
    flicker = 1 + rng.choice([0.0, 0.02, 0.1]) * rng.standard_normal((shape[0], 1, 1)).clip(-3, 3)
    return flicker * _between(rng, 1, 50) * (rng.exponential(3, 12) @ lines + rng.random() * continuum)


def _nothing(rng: Random, shape: Shape, sky: float) -> np.ndarray:
    return np.zeros((1, 1, 1))


# The sources, the range of the background's flux, and the fewest frames.
KINDS: dict[str, tuple[Callable[[Random, Shape, float], np.ndarray], tuple[float, float], int]] = {
    "darks": (_nothing, (0.01, 0.1), 1),
    "stars": (_stars, (0.02, 5), 1),
    "cloud": (_cloud, (0.02, 1), 1),
    "speckle": (_speckle, (0.02, 1), 1),
    "spectrum": (_spectrum, (0.02, 2), 1),
    "blinking": (_blinking, (0.05, 5), 1),
    "warm pixels": (_warm_pixels, (0.01, 0.5), 2),
    "half lit": (_half_lit, (0.01, 0.3), 1),
    "alternating": (_alternating, (0.02, 1), 2),
    "fading": (_fading, (0.02, 1), 2),
    "bright sky": (_stars, (10, 200), 1),
    "bright, blinking": (_blinking, (10, 100), 1),
    "moving": (_moving, (0.05, 20), 2),
    "drifting": (_drifting, (0.02, 1), 2),
    "sharp blinks": (_sharp_blinks, (0.05, 5), 2),
    "one-row frames": (_binned_spectra, (0.05, 5), 1),
}


def multiplied(rng: Random, flux: np.ndarray, gain: float, cic_ratio: float | np.ndarray) -> np.ndarray:
    """Electrons after the register. An avalanche is Gamma, with the process's mean and variance."""
    probability = gain ** (1 / STAGES) - 1

    def avalanches(number: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
        scale = (mean - 1) * (1 - probability) / (1 + probability)
        return rng.gamma(number * mean / scale, scale)

    made = rng.poisson(np.broadcast_to(cic_ratio * probability * STAGES, flux.shape)).ravel()
    pixels = np.repeat(np.arange(flux.size), made)
    means = (1 + probability) ** rng.integers(1, STAGES + 1, pixels.size)
    register = np.bincount(pixels, avalanches(np.ones(pixels.size), means), flux.size)
    return avalanches(rng.poisson(flux), gain) + register.reshape(flux.shape)


def draw_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    sources, sky_range, fewest = KINDS[kind]
    frames = max(int(rng.choice([1, 2, 3, 5, 10, 24, 60])), fewest)
    side = int(np.clip(np.sqrt(_between(rng, 1.2e5, 7e5) / frames), 48, 512))
    shape = (frames, side, side + int(rng.integers(0, 9)))
    if sources is _binned_spectra:
        rows, columns = int(rng.choice([1, 1, 2, 4])), int(rng.choice([512, 1024, 1600]))
        shape = (int(np.prod(shape)) // (rows * columns), rows, columns)
    sky = _between(rng, *sky_range)
    depth = 0.0 if kind == "darks" else rng.uniform(0.3, 1.2) if sky > 10 else rng.choice([0.0, 0.3, 0.8])
    background = np.broadcast_to(sky * _ramp(rng, shape, depth), shape)
    sensitivity = 1 + rng.choice([0.0, 0.005, 0.01]) * rng.standard_normal(shape[1:])
    flux = (background + sources(rng, shape, sky)) * sensitivity
    odd = shape[0] >= 5 and rng.random() < 0.25
    if odd:
        # The first frame of a series is still dark, or holds the charge that gathered before it.
        flux[0] = 0.02 if rng.random() < 0.3 else flux[0] + _between(rng, 0.5, 20)

    e_per_dn, noise_dn = _between(rng, 3, 25), _between(rng, 1.3, 12)
    gain = float(np.clip(_between(rng, 3, 30) * noise_dn * e_per_dn, 30, 5000))
    switched_on = rng.random() > 0.1
    if switched_on:
        ratio = rng.uniform(0, 0.02) + rng.choice([0.0, rng.uniform(0.03, 0.1)]) * flux
        signal = multiplied(rng, flux, gain, ratio) / e_per_dn
    else:
        # The same scene, bright enough to be seen through a conventional amplifier.
        signal = rng.poisson(flux * _between(rng, 5, 100)) / _between(rng, 0.5, 4)
    defects = tuple(name for name in _DEFECTS if rng.random() < 0.15)
    for name in defects:
        signal = _DEFECTS[name](rng, signal, noise_dn, gain / e_per_dn)
    noise, response = noise_dn * rng.standard_normal(shape), 0.0
    if rng.random() < 0.5:
        response = rng.uniform(-0.2, 0.25)
        # The read noise arises before the response, after it, or in both places.
        before = rng.choice([0.0, 0.5, 1.0])
        signal = _through_response(rng, signal + before**0.5 * noise, response)
        noise = (1 - before) ** 0.5 * noise_dn * rng.standard_normal(shape)
    values = signal + rng.uniform(100, 1000) + noise
    if odd:
        values[0] += rng.normal(0, 2 * noise_dn)
        defects += ("odd frame",)
    top = 16383 if rng.random() < 0.3 else 65535
    known = switched_on and rng.random() < 0.5
    return Case(
        kind if switched_on else "no multiplication",
        np.rint(values).clip(0, top).astype(np.uint16),
        gain / e_per_dn if switched_on else None,
        e_per_dn if known else None,
        noise_dn,
        background,
        defects,
        response,
    )


def _through_response(rng: Random, signal: np.ndarray, share: float) -> np.ndarray:
    """A first-order filter, one tap or three, along either axis and in either direction."""
    axis = 2 if signal.shape[1] < 8 else int(rng.integers(1, 3))
    taps, feedback = [
        ([1 - share], [1, -share]),
        ([1 - share, share], [1]),
        ([1 - share, 0.75 * share, 0.17 * share, 0.08 * share], [1]),
    ][rng.integers(3)]
    flipped = (axis,) if rng.random() < 0.5 else ()
    return np.flip(lfilter(taps, feedback, np.flip(signal, flipped), axis), flipped)


def _rays(rng: Random, signal: np.ndarray, noise: float, gain: float) -> np.ndarray:
    signal = signal.copy()
    for _ in range(rng.poisson(2e-5 * signal.size)):
        frame, row, column = (rng.integers(n) for n in signal.shape)
        tail = signal[frame, row, column : column + 60]
        tail += gain * _between(rng, 100, 1000) * np.exp(-np.arange(len(tail)) / rng.uniform(0.5, 6))
    return signal


def _hot_pixels(rng: Random, signal: np.ndarray, noise: float, gain: float) -> np.ndarray:
    hot = (rng.random(signal.shape[1:]) < 3e-4) * rng.uniform(3, 30)
    return signal + rng.gamma(rng.poisson(hot, signal.shape), gain)


def _pattern(axis: int, size: float) -> Callable[[Random, np.ndarray, float, float], np.ndarray]:
    def add(rng: Random, signal: np.ndarray, noise: float, gain: float) -> np.ndarray:
        shape = [(len(signal), 1, 1), (*signal.shape[:2], 1), signal.shape[2:]][axis]
        return signal + rng.normal(0, size * noise * rng.uniform(0.3, 1), shape)

    return add


_DEFECTS = {
    "rays": _rays,
    "hot pixels": _hot_pixels,
    "frame bias": _pattern(0, 0.8),
    "row bias": _pattern(1, 0.5),
    "column bias": _pattern(2, 0.5),
}
