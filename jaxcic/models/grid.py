"""How large an FFT a model needs, and whether a given one is large enough.

Array sizes are fixed at compilation, while what they must be depends on the parameters. A `Grid` holds the
sizes. `covers` works on NumPy values and on traced ones, so both the planner and compiled code can ask it.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.models.exact import MAX_FLUX_SPREAD
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.register import SERIES_LIMIT
from jaxcic.params import HotStages, Params

# Whatever is left out, of a tail or of a spectrum, is below exp(−_DEPTH).
_DEPTH = 32.0
# Undoing the damping multiplies round-off by up to exp(_MAX_BOOST).
_MAX_BOOST = 8.0
MIN_NOISE_BINS = 0.25
MAX_SIZE = 2**23
MAX_TERMS = 2**14
# Frequencies evaluated at once; more are taken in blocks, to bound memory.
BLOCK = 2**14


class Grid(NamedTuple):
    """The static choices behind one compilation.

    Attributes:
        size: Length of the FFT, in bins.
        frequencies: Frequencies evaluated. Those past the Nyquist frequency are folded back.
        terms: Electrons in the `paper` model's Poisson sum.
        direct: Visit every stage in place of the closed form or the quadrature.
        interpolate: Evaluate the `paper` model's q⁰ at a few frequencies only.
    """

    model: str
    stages: int
    size: int
    frequencies: int
    terms: int = 0
    direct: bool = False
    interpolate: bool = False


class Readout(NamedTuple):
    """How charge becomes bins: a pytree, in electrons, with the meanings that `Histogram` gives."""

    first: Any
    width: Any
    bins: Any
    cut_below: Any = False
    cut_above: Any = False
    noise_scale: Any = 1.0
    deferred: Any = None
    signal_variance: Any = None


class Reach(NamedTuple):
    """Where a model's probability lies, in bins counted from the histogram's first.

    Attributes:
        start: The whole number below which there is nothing.
        pedestal: Bias plus the reach of the read noise, from which the charge's tail is measured.
        gain: The tail's scale.
        events: Mean number of charges that start an avalanche.
        bandwidth: Radians per bin beyond which the spectrum is nothing.
    """

    start: Any
    pedestal: Any
    gain: Any
    events: Any
    bandwidth: Any


def reach(
    xp: ModuleType, model: str, stages: int, params: Params, readout: Readout, hot: HotStages | None = None
) -> Reach:
    """Chernoff bounds for Poisson-many exponential avalanches, which are wider than any model's own."""
    bias, gain = (params.bias - readout.first) / readout.width, params.gain / readout.width
    noise = xp.abs(params.read_noise) * readout.noise_scale / readout.width
    probability = xp.expm1(xp.log(xp.maximum(params.gain, 1.0)) / stages)
    least = most = xp.maximum(params.flux, 0.0)
    if readout.signal_variance is not None:
        signal = xp.maximum((most * params.gain) ** 2, readout.signal_variance / MAX_FLUX_SPREAD)
        spread = _DEPTH * readout.signal_variance / signal
        least, most = (
            least * xp.maximum(1 - xp.sqrt(2 * spread), 0),
            most * (1 + xp.sqrt(2 * spread) + spread),
        )
    events = most + xp.max(xp.abs(params.register_cic)) / xp.maximum(probability, 1 / stages) * 2
    if hot is not None:
        events = events + xp.sum(xp.abs(hot.rate))
    # The paper's distribution starts at x = 0, so its mean falls half an electron short of the gain.
    low_gain = gain - (0.5 / readout.width if model == "paper" else 0.0)
    start = bias - 8.2 * noise - 1 + low_gain * xp.maximum(xp.sqrt(least) - np.sqrt(_DEPTH), 0) ** 2

    # Bright pixels make a smooth distribution, unless single electrons are resolved or the gain is regular.
    bandwidth = np.sqrt(2 * _DEPTH) / xp.maximum(noise, 1e-6)
    smooth = (least > 200) & (noise * readout.width > 1.5) & (probability < 0.05)
    charge_bandwidth = 2 * xp.sqrt(_DEPTH / xp.maximum(least, 200.0)) / xp.abs(low_gain)
    bandwidth = xp.where(smooth, xp.minimum(bandwidth, charge_bandwidth), bandwidth)
    return Reach(xp.floor(start), bias + 8.2 * noise + 1, gain, events, bandwidth)


def damping(xp: ModuleType, where: Reach, size: int) -> Any:
    """The rate per bin by which to damp the distribution, so that its tail does not wrap round."""
    room = xp.maximum(where.start + size - where.pedestal, 0) / where.gain
    depth = xp.maximum(xp.sqrt(room) - xp.sqrt(where.events), 0) ** 2
    depth = xp.where(room > 0, depth - xp.log(xp.clip(where.events, 1e-300, 1.0)), 0.0)
    return xp.max(xp.maximum(_DEPTH - depth, 0)) / size


def covers(xp: ModuleType, grid: Grid, where: Reach, params: Params, readout: Readout) -> Any:
    """Whether `grid` gives this model to full accuracy."""
    fits = _window_fits(xp, where, readout, grid.size)
    fits &= xp.all(where.bandwidth <= 2 * np.pi * grid.frequencies / grid.size)
    if grid.model == "paper":
        fits &= (params.gain >= MIN_PAPER_GAIN * (1 - 1e-9)) & (_terms(xp, params) <= grid.terms)
        if grid.interpolate:
            fits &= _below_lattice(grid.size, grid.frequencies, readout)
    if grid.model == "exact" and not grid.direct:
        fits &= _series_holds(xp, params, grid.stages)
    return fits


def choose(model: str, stages: int, where: Reach, params: Params, readout: Readout, slack: float) -> Grid:
    """The smallest grid, from a short list of sizes, that covers `params` with a factor `slack` to spare."""
    if model == "paper" and params.gain < MIN_PAPER_GAIN * (1 - 1e-9):
        raise InputError(f"the paper model needs a gain of at least {MIN_PAPER_GAIN:g}; use the exact model")
    roomy = where._replace(gain=where.gain * slack)
    if not readout.cut_above:
        # The brightest pixel varies by a few gains from frame to frame, and the next frame should fit too.
        readout = readout._replace(bins=readout.bins + min(3 * where.gain, readout.bins / 2))
    size = round_up(max(512.0, slack * (readout.bins + 2)))
    while size <= MAX_SIZE and not _window_fits(np, roomy, readout, size):
        size = round_up(size + 1)
    frequencies = round_up(max(256.0, slack * np.max(where.bandwidth) * size / (2 * np.pi)))
    terms = _power_of_two(slack * _terms(np, params)) if model == "paper" else 0
    if max(size, frequencies / 4) > MAX_SIZE or terms > MAX_TERMS:
        raise InputError(
            f"the {model} model cannot be computed for bins of {readout.width:g} e⁻ at gain {params.gain:g}, "
            f"flux {np.max(params.flux):g} and read noise {params.read_noise:g} e⁻: it spans too many bins"
        )
    direct = model == "exact" and (np.ndim(params.register_cic) > 0 or not _series_holds(np, params, stages))
    interpolate = model == "paper" and can_interpolate(size, frequencies, readout)
    return Grid(model, stages, size, frequencies, terms, bool(direct), interpolate)


def widest(grid: Grid) -> Grid:
    """A slower grid for compiled code to fall back on, good for any gain and any read noise that we support."""
    size = 4 * grid.size
    folds = int(np.ceil(np.sqrt(2 * _DEPTH) / MIN_NOISE_BINS / (2 * np.pi)))
    direct = grid.direct or (grid.model == "exact" and (1 + SERIES_LIMIT) ** grid.stages < 1e4)
    terms = max(128, 2 * grid.terms) if grid.model == "paper" else 0
    return Grid(grid.model, grid.stages, size, folds * size, terms, direct)


def can_interpolate(size: int, frequencies: int, readout: Readout) -> bool:
    return frequencies <= BLOCK and bool(_below_lattice(size, frequencies, readout))


def _window_fits(xp: ModuleType, where: Reach, readout: Readout, size: int) -> Any:
    span = xp.max(readout.bins - where.start)
    rate = damping(xp, where, size)
    return (rate == 0) | ((rate * span <= _MAX_BOOST) & (span <= size))


def _series_holds(xp: ModuleType, params: Params, stages: int) -> Any:
    return (xp.log(params.gain) <= stages * np.log1p(SERIES_LIMIT)) & xp.all(
        params.register_cic <= SERIES_LIMIT
    )


def _below_lattice(size: int, frequencies: int, readout: Readout) -> Any:
    """Whether every frequency is under π per electron, past which whole electrons make the spectrum repeat."""
    return 2 * frequencies <= size * readout.width


def _terms(xp: ModuleType, params: Params) -> Any:
    """Terms that leave out under 1e-16 of a Poisson distribution, and of its derivatives."""
    flux = xp.max(xp.maximum(params.flux, 0.0))
    return flux + 8.6 * xp.sqrt(flux) + 7 + 4 * xp.minimum(flux, 1.0) ** 0.25


def _power_of_two(value: float) -> int:
    return 1 << int(np.ceil(np.log2(value)))


def round_up(value: float) -> int:
    """Few sizes mean few compilations; large FFTs also get a size between the powers of two."""
    size = _power_of_two(value)
    return size * 3 // 4 if size >= 2048 and value <= size * 3 // 4 else size
