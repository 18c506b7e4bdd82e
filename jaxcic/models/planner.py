"""Choosing an `FFTGrid` for concrete parameters, preferring one for which code has been compiled already.

A point is one set of parameters. The `paper` model (Ludwick 2025) sums Poisson terms, and `method="direct"`
tabulates each over whole electrons. `FFTGrid.direct` is another thing: the `exact` model visits every stage.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxcic.errors import InputError
from jaxcic.models import fft_grid as grids
from jaxcic.models.fft_grid import FFTGrid, Readout, power_of_two, round_up
from jaxcic.models.paper_spectrum import check_paper_gain
from jaxcic.models.register import SERIES_LIMIT, USUAL_MAX_GAIN
from jaxcic.params import HotStages, Params

# The longest FFT and the most Poisson terms, which bound memory and time.
MAX_SIZE = 2**23
MAX_TERMS = 2**14
# The direct method's table, of Poisson terms by electrons, has at most this many entries.
_MOST_DIRECT_CELLS = 2**24
# Frequencies are taken in blocks, so there may be this many times more of them than the longest FFT has bins.
_FREQUENCIES_PER_BIN = 8
# Sizes are raised to these minima, and the direct method's terms to a multiple, so as to share compilations.
_MIN_FREQUENCIES, _FEWEST_ELECTRONS, _TERMS_MULTIPLE = 256.0, 256.0, 4
_SHORTEST_FFT, _SHORTEST_COARSE_FFT = 512.0, 1024
# Each bias needs its own FFT, so with more than `_MANY_BIASES` a shorter one is worth a compilation.
_MANY_BIASES, _SHORTEST_OF_MANY = 8, 256.0
# A grid is reused if its size and frequencies exceed the need by at most these factors. A far larger one
# would cost more to run than a new one does to compile.
_REUSE_SIZE, _REUSE_FREQUENCIES = 2, 3
# The brightest pixel varies between frames, so up to this many times the gain is kept above the last bin.
_HEADROOM_GAINS = 3
# The fallback's FFT is this many times longer. Its `paper` sum has enough terms for a flux of about 50 e⁻.
_FALLBACK_SIZE, _FALLBACK_TERMS = 4, 128

# The grids that have been handed out in this process, by the kind of program that they were compiled for.
_used: defaultdict[Hashable, set[FFTGrid]] = defaultdict(set)


@dataclass(frozen=True)
class Planner:
    """Grids for one model and one histogram's bins, with an FFT no longer than `largest`.

    A `coarse` planner rounds sizes up further, so that unlike histograms can share a compiled program.
    """

    model: str
    stages: int
    readout: Readout
    method: str = "fast"
    largest: int = MAX_SIZE
    coarse: bool = False

    def covers(self, grid: FFTGrid, points: Sequence[Params], hot: HotStages | None = None) -> bool:
        """Return whether the grid holds the bins and one more at each end, and is accurate at every point."""
        return grid.size >= self.readout.bins + 2 and all(
            grids.place(np, grid, point, self.readout, hot)[1] for point in points
        )

    def smallest(self, points: Sequence[Params], hot: HotStages | None = None, slack: float = 1.1) -> FFTGrid:
        """Return the smallest grid that covers every point, with a factor `slack` to spare."""
        needs = np.array([self._needs(point, hot, slack) for point in points])
        size, bandwidth, terms = needs.max(axis=0)
        size, frequencies = int(size), round_up(max(_MIN_FREQUENCIES, slack * bandwidth * size / (2 * np.pi)))
        if self.coarse:
            size, per_bin = max(power_of_two(size), _SHORTEST_COARSE_FFT), frequencies / size
            frequencies = power_of_two(max(per_bin, 1.0) * size)
        terms = power_of_two(slack * terms) if self.model == "paper" else 0
        if max(size, frequencies / _FREQUENCIES_PER_BIN) > self.largest or terms > MAX_TERMS:
            point = points[0]
            raise InputError(
                f"the {self.model} model cannot be computed for bins of {self.readout.width:g} e⁻ at gain "
                f"{point.gain:g}, flux {np.max(point.flux):g} and read noise {point.read_noise:g} e⁻: "
                "it needs too large an FFT or too many terms"
            )
        grid = FFTGrid(self.model, self.stages, size, frequencies, terms)
        if self.method == "direct":
            return self._with_electron_grid(grid, points, slack)
        # The `exact` model's closed form needs one Q for all stages, and parameters that suit its series.
        direct = self.model == "exact" and not all(
            np.ndim(point.register_cic) == 0
            and grids.series_are_accurate(np, point, self.model, self.stages, terms, direct=False)
            for point in points
        )
        smooth = all(grids.can_interpolate(np, grid, point, self.readout) for point in points)
        interpolate = smooth and self.model != "standard" and frequencies <= grids.BLOCK
        return grid._replace(direct=direct, interpolate=interpolate)

    def reusable(self, points: Sequence[Params], purpose: Hashable, hot: HotStages | None = None) -> FFTGrid:
        """Return a grid already compiled for the program that `purpose` identifies, or else the smallest."""
        new = self.smallest(points, hot)
        omitted_effects = tuple(each is None for each in (*self.readout, hot))
        used = _used[purpose, self.model, self.stages, self.method, new.direct, omitted_effects]
        for grid in sorted(used):
            affordable = grid.size <= _REUSE_SIZE * new.size
            affordable &= grid.frequencies <= _REUSE_FREQUENCIES * new.frequencies
            if affordable and (grid == new or self.covers(grid, points, hot)):
                return grid
        used.add(new)
        return new

    def _with_electron_grid(self, grid: FFTGrid, points: Sequence[Params], slack: float) -> FFTGrid:
        needs = [grids.electrons_needed(np, self.stages, point, self.readout) for point in points]
        charge, register = (round_up(max(slack * need, _FEWEST_ELECTRONS)) for need in np.max(needs, axis=0))
        most_terms = max(grids.poisson_terms(np, point.flux) for point in points)
        terms = _TERMS_MULTIPLE * int(np.ceil(slack * most_terms / _TERMS_MULTIPLE))
        if charge * terms > _MOST_DIRECT_CELLS:
            raise InputError(
                f"the direct method would need {terms} Poisson terms over {charge} electrons; "
                'the "fast" one gives the same numbers'
            )
        return grid._replace(terms=terms, electrons=charge, register_electrons=min(register, charge))

    def _needs(self, params: Params, hot: HotStages | None, slack: float) -> tuple[int, float, float]:
        """Return the FFT's length, the bandwidth in radians per bin, and the number of Poisson terms."""
        finite = all(np.isfinite(value).all() for value in params)
        if not (finite and params.gain > 0 and params.read_noise > 0):
            raise InputError(f"parameters must be finite, with a positive gain and read noise, not {params}")
        if self.model == "paper":
            check_paper_gain(params.gain)
        readout = self.readout
        extent = grids.support(np, self.model, self.stages, params, readout, hot)
        if not readout.cut_above:  # Pixels above the last bin are not dropped, so later frames may have some.
            headroom = min(_HEADROOM_GAINS * np.max(extent.gain), readout.bins / 2)
            readout = readout._replace(bins=readout.bins + headroom)
        roomy = extent._replace(gain=extent.gain * slack)
        shortest = _SHORTEST_FFT if np.size(params.bias) <= _MANY_BIASES else _SHORTEST_OF_MANY
        size = round_up(max(shortest, slack * (readout.bins + 2)))
        while size <= MAX_SIZE:
            if grids.covers_bins(roomy, grids.damping(np, roomy, size), readout, size):
                break
            size = round_up(size + 1)
        return size, np.max(extent.bandwidth), grids.poisson_terms(np, params.flux)


def fallback_grid(grid: FFTGrid) -> FFTGrid:
    """Return a slower grid for compiled code to fall back on, good for any supported gain and read noise."""
    size = _FALLBACK_SIZE * grid.size
    # In a short register, a usual gain already takes the chance per stage beyond the closed form's limit.
    direct = grid.direct or (grid.model == "exact" and (1 + SERIES_LIMIT) ** grid.stages < USUAL_MAX_GAIN)
    terms = max(2 * grid.terms, _FALLBACK_TERMS if grid.model == "paper" and not grid.electrons else 0)
    wide = FFTGrid(grid.model, grid.stages, size, grids.MOST_FOLDS * size, terms, direct)
    return wide._replace(electrons=2 * grid.electrons, register_electrons=2 * grid.register_electrons)


def enclosing(several: Sequence[FFTGrid]) -> FFTGrid:
    """Return one grid that is accurate wherever any of these is."""
    most = FFTGrid(*map(max, zip(*several, strict=True)))
    frequencies = round_up(max(each.frequencies * most.size / each.size for each in several))
    smooth = all(each.interpolate for each in several) and frequencies <= grids.BLOCK
    return most._replace(frequencies=frequencies, interpolate=smooth)
