"""How large an FFT a model needs, and whether a given one is large enough.

Array sizes are fixed at compilation, but the sizes that are needed depend on the parameters. An `FFTGrid`
holds them. `xp` is NumPy or JAX, so that both the planner and compiled code can test a grid with `place`.

An avalanche is the multiplied output of one electron. P and Q are the chances that a register stage doubles
an electron and makes a new one. A group is a frame, or the pixels at one brightness level of a scene (uneven
light). The `paper` model is that of Ludwick (2025), which the `exact` model computes without approximation.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcic.models.exact import dispersion
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.register import SERIES_LIMIT
from jaxcic.params import HotStages, Params

# Whatever is left out, of a tail or of a spectrum, is below exp(−_CUTOFF).
_CUTOFF = 32.0
# Undoing the damping multiplies round-off by up to exp(_MAX_BOOST).
_MAX_BOOST = 8.0
# A Gaussian has 1e-16 of its probability beyond this many standard deviations.
_NOISE_SIGMAS = 8.2
# The least read noise, in bins. The number of frequencies that are needed grows as its inverse.
MIN_NOISE_BINS = 0.25
# A scene's bins are sized to the noise of its darkest pixels, shot noise included, so its read noise may be
# far less than a bin. Its spectrum is cut off at `LOW_PASS` radians per bin instead.
LOW_PASS, MIN_NOISE_BINS_OF_A_SCENE = 14.0, 0.01
# Single electrons are not resolved at a read noise above this, in e⁻.
_UNRESOLVED_NOISE = 1.5
# At a P below this, avalanches differ so much in size that their spectrum does not ring.
_IRREGULAR_PROBABILITY = 0.05
# Multiples of the sampling frequency that the least read noise needs.
MOST_FOLDS = int(np.ceil(np.sqrt(2 * _CUTOFF) / MIN_NOISE_BINS / (2 * np.pi)))
# Frequencies evaluated at once; more are taken in blocks, to bound memory.
BLOCK = 2**14
# Rare events make a fainter tail, but its derivative by their rate is not faint. So `damping` adds this to
# the mean number of events in a pixel.
_FEWEST_EVENTS = 1e-3
# A tail with a scale of g bins has 1/g of its probability in a bin. To leave a margin, `damping` counts on a
# dilution of only g/_DILUTION_MARGIN, and of _MOST_DILUTION at most.
_DILUTION_MARGIN, _MOST_DILUTION = 20, 100.0


class FFTGrid(NamedTuple):
    """The static choices behind one compilation.

    Attributes:
        size: Length of the FFT, in bins.
        frequencies: Frequencies evaluated. Those past the Nyquist frequency are folded back.
        terms: Electrons in the `paper` model's Poisson sum.
        direct: Visit every stage in place of the `exact` model's closed form.
        interpolate: Evaluate the register's transform at a few frequencies only.
        electrons, register_electrons: The lengths of the `paper` model's tables, over whole electrons, of all
            the charge and of the register's own. They are 0 unless `method="direct"`.
    """

    model: str
    stages: int
    size: int
    frequencies: int
    terms: int = 0
    direct: bool = False
    interpolate: bool = False
    electrons: int = 0
    register_electrons: int = 0


class Readout(NamedTuple):
    """How charge is read into bins: a pytree, in electrons. None leaves an effect out of the compiled code.

    Attributes:
        first, width, bins: The first bin's centre, the bins' width, and their number.
        cut_below, cut_above: Pixels beyond that end were dropped, so the model must be renormalised.
        noise_scale: The histogram's Gaussian noise over the camera's read noise.
        deferred: The fraction of a pixel's charge that is read with the next pixel.
        signal_variance: The variance of gain × flux between pixels. It has the shape of the flux.
        cic_per_flux: The rise of Q/P for each electron of flux.
        edges: Where uneven bins' edges lie, in bins from the lower end of the first.
        low_pass: The cut-off, in radians per bin, of a filter exp(−(ω/low_pass)⁸) for light so bright that
            hardly any pixel is without charge. It changes no moment below the eighth.
        long_tail: The fraction of the apparent gain that is due to a Gamma-distributed spread of flux.
        outliers: The odds that a pixel is uniformly distributed over the bins, whatever its charge.
    """

    first: Any
    width: Any
    bins: Any
    cut_below: Any = False
    cut_above: Any = False
    noise_scale: Any = 1.0
    deferred: Any = None
    signal_variance: Any = None
    cic_per_flux: Any = None
    edges: Any = None
    low_pass: Any = None
    long_tail: Any = None
    outliers: Any = 0.0


class Window(NamedTuple):
    """The bins that an FFT stands for, and the damping that keeps a tail from wrapping round.

    Attributes:
        start: Each group's lowest bin, counted from the histogram's first.
        rate: The distribution is multiplied by exp(−rate) for each bin above `start`.
    """

    start: Any
    rate: Any


class Support(NamedTuple):
    """Where a model's probability lies, in bins counted from the histogram's first.

    Attributes:
        start: The whole number below which the probability is negligible.
        pedestal: Bias plus the extent of the read noise, from which the charge's tail is measured.
        gain: The scale length of the exponential tail.
        events: An upper limit on the mean number of avalanches in a pixel.
        bandwidth: Radians per bin beyond which the spectrum is negligible.
    """

    start: Any
    pedestal: Any
    gain: Any
    events: Any
    bandwidth: Any


def support(
    xp: ModuleType, model: str, stages: int, params: Params, readout: Readout, hot: HotStages | None = None
) -> Support:
    """Return Chernoff bounds for a Poisson sum of exponential avalanches, which is wider than any model.

    With n events, the probability of a charge beyond x gains is below exp(−(√x − √n)²), on either side.
    """
    bias, gain = (params.bias - readout.first) / readout.width, params.gain / readout.width
    noise = xp.abs(params.read_noise) * readout.noise_scale / readout.width
    probability = xp.expm1(xp.log(xp.maximum(params.gain, 1.0)) / stages)
    # The mean number of avalanches, for the lower tail and for the upper one. A unit of Q/P adds about the
    # charge of one electron, and the factors 1.5 and 2 on it leave a margin.
    least = most = xp.maximum(params.flux, 0.0)
    if readout.cic_per_flux is not None:
        most = most * (1 + 1.5 * xp.abs(readout.cic_per_flux))
    # A spread of flux looks like fewer and larger avalanches with the same mean.
    cluster = 1.0 if readout.long_tail is None else 1 + readout.long_tail
    if readout.signal_variance is not None:
        cluster = cluster * (1 + xp.maximum(dispersion(xp, params, readout.signal_variance), 0.0) / 2)
    least, most, gain = least / cluster, most / cluster, gain * cluster
    events = most + xp.abs(params.register_cic).max() / xp.maximum(probability, 1 / stages) * 2
    if hot is not None:
        events = events + xp.sum(xp.abs(hot.rate))
    # The `paper` model starts at x = 0, so its mean falls half an electron short of the gain.
    low_gain = gain - (0.5 / readout.width if model == "paper" else 0.0)
    least_charge = low_gain * xp.maximum(xp.sqrt(least) - np.sqrt(_CUTOFF), 0) ** 2
    start = bias - _NOISE_SIGMAS * noise - 1 + least_charge
    if readout.deferred is not None:
        # An amplifier that overshoots takes charge from the next pixel, and so makes a tail below the bias.
        overshoot = xp.maximum(-readout.deferred, 0.0)
        start = start - overshoot * gain * (xp.sqrt(events) + np.sqrt(_CUTOFF)) ** 2
        gain = gain * (1 + overshoot)
    # The read noise's spectrum, exp(−(noise·ω)²/2), or else the low-pass filter, falls to exp(−_CUTOFF) here.
    bandwidth = np.sqrt(2 * _CUTOFF) / xp.maximum(noise, 1e-6)
    if readout.low_pass is not None:
        bandwidth = xp.minimum(bandwidth, readout.low_pass * _CUTOFF**0.125)
    # Bright pixels make a smooth distribution, unless single electrons are resolved or the gain is regular.
    smooth = (noise * readout.width > _UNRESOLVED_NOISE) & (probability < _IRREGULAR_PROBABILITY)
    smooth &= least > 2 * _CUTOFF
    # With x = ω·gain, n events have a spectrum of size exp(−n·x²/(1 + x²)). Take twice the x of the cut-off.
    per_gain = 2 * xp.sqrt(_CUTOFF / xp.maximum(least - _CUTOFF, _CUTOFF))
    bandwidth = xp.where(smooth, xp.minimum(bandwidth, per_gain / xp.abs(low_gain)), bandwidth)
    return Support(xp.floor(start), bias + _NOISE_SIGMAS * noise + 1, gain, events, bandwidth)


def damping(xp: ModuleType, extent: Support, size: int) -> Any:
    """Return the rate per bin of the exponential damping that keeps the tail from wrapping round."""
    room = xp.maximum(extent.start + size - extent.pedestal, 0) / extent.gain
    # The tail has fallen by exp(−depth) at the window's end, and damping must do the rest.
    depth = xp.maximum(xp.sqrt(room) - xp.sqrt(extent.events), 0) ** 2
    rarity = xp.minimum(extent.events + _FEWEST_EVENTS, 1.0)
    depth = xp.where(room > 0, depth - xp.log(rarity), 0.0)
    dilution = xp.minimum(xp.maximum(extent.gain / _DILUTION_MARGIN, 1.0), _MOST_DILUTION)
    depth = depth + xp.log(dilution)
    return xp.maximum(_CUTOFF - depth, 0).max() / size


def covers_bins(extent: Support, rate: Any, readout: Readout, size: int) -> Any:
    """Return whether an FFT of this length and damping gives all of the histogram's bins accurately."""
    span = (readout.bins - extent.start).max()
    return (rate == 0) | ((rate * span <= _MAX_BOOST) & (span <= size))


def place(
    xp: ModuleType, grid: FFTGrid, params: Params, readout: Readout, hot: HotStages | None = None
) -> tuple[Window, Any]:
    """Return the FFT's window for these parameters, and whether `grid` is accurate there."""
    extent = support(xp, grid.model, grid.stages, params, readout, hot)
    rate = damping(xp, extent, grid.size)
    covered = covers_bins(extent, rate, readout, grid.size)
    covered &= extent.bandwidth.max() <= 2 * np.pi * grid.frequencies / grid.size
    covered &= series_are_accurate(xp, params, grid.model, grid.stages, grid.terms, grid.direct)
    if grid.electrons:
        charge, register = electrons_needed(xp, grid.stages, params, readout)
        covered &= (charge <= grid.electrons) & (xp.minimum(register, charge) <= grid.register_electrons)
    if grid.interpolate:
        covered &= can_interpolate(xp, grid, params, readout)
    return Window(extent.start, rate), covered


def electrons_needed(xp: ModuleType, stages: int, params: Params, readout: Readout) -> tuple[Any, Any]:
    """Return the most electrons that can reach a bin, and the most that the `paper` register can make."""
    top = readout.first + (readout.bins + 1) * readout.width
    top = top + _NOISE_SIGMAS * params.read_noise * readout.noise_scale
    # The bound of `support`, for stages·Q events, each of which that model multiplies by at most √gain.
    register = xp.sqrt(params.gain) * (xp.sqrt(stages * xp.abs(params.register_cic)) + np.sqrt(_CUTOFF)) ** 2
    return top - xp.asarray(params.bias).min(), register


def series_are_accurate(
    xp: ModuleType, params: Params, model: str, stages: int, terms: int, direct: bool
) -> Any:
    """Return whether the `paper` model's Poisson sum, or the `exact` model's closed form, is accurate."""
    if model == "paper":
        return (params.gain >= MIN_PAPER_GAIN * (1 - 1e-9)) & (poisson_terms(xp, params.flux) <= terms)
    if model == "standard" or direct:
        return True
    limit = SERIES_LIMIT * (1 + 1e-9)
    return (xp.log(params.gain) <= stages * np.log1p(limit)) & (
        xp.asarray(params.register_cic).max() <= limit
    )


def can_interpolate(xp: ModuleType, grid: FFTGrid, params: Params, readout: Readout) -> Any:
    """Return whether the register's transform may be interpolated across frequencies."""
    # Past π per electron, whole electrons make the spectrum repeat.
    smooth = 2 * grid.frequencies <= grid.size * readout.width
    # A short register's avalanches are so regular that their spectrum rings.
    return smooth & (xp.log(params.gain) <= grid.stages * np.log1p(SERIES_LIMIT))


def poisson_terms(xp: ModuleType, flux: Any) -> Any:
    """Return how many terms leave out under 1e-16 of a Poisson distribution, and of its derivatives."""
    flux = xp.maximum(flux, 0.0).max()
    # 8.6 standard deviations would do for a Gaussian. The other terms allow for the longer tail at low flux.
    return flux + 8.6 * xp.sqrt(flux) + 7 + 4 * xp.minimum(flux, 1.0) ** 0.25


def power_of_two(value: float) -> int:
    return 1 << int(np.ceil(np.log2(value)))


def round_up(value: float) -> int:
    """Return the next FFT size: a power of two or, from 1536 up, ¾ of one. Each size is a compilation."""
    size = power_of_two(value)
    return size * 3 // 4 if size >= 2048 and value <= size * 3 // 4 else size
