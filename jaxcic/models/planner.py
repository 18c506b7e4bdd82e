"""Choosing an `FFTGrid` for concrete parameters, preferring one for which code has been compiled already."""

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
# The direct method tabulates this many values of pⁿ(x) at most.
_MOST_DIRECT_CELLS = 2**24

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
        """Return whether the grid holds all the bins, and is accurate at every point."""
        return grid.size >= self.readout.bins + 2 and all(
            grids.place(np, grid, point, self.readout, hot)[1] for point in points
        )

    def smallest(self, points: Sequence[Params], hot: HotStages | None = None, slack: float = 1.1) -> FFTGrid:
        """Return the smallest grid that covers every point, with a factor `slack` to spare."""
        needs = np.array([self._needs(point, hot, slack) for point in points])
        size, bandwidth, terms = needs.max(axis=0)
        size, frequencies = int(size), round_up(max(256.0, slack * bandwidth * size / (2 * np.pi)))
        if self.coarse:
            size, wanted = max(power_of_two(size), 1024), frequencies / size
            frequencies = power_of_two(max(wanted, 1.0) * size)
        terms = power_of_two(slack * terms) if self.model == "paper" else 0
        if max(size, frequencies / 8) > self.largest or terms > MAX_TERMS:
            point = points[0]
            raise InputError(
                f"the {self.model} model cannot be computed for bins of {self.readout.width:g} e⁻ at gain "
                f"{point.gain:g}, flux {np.max(point.flux):g} and read noise {point.read_noise:g} e⁻: "
                "it needs too large an FFT or too many terms"
            )
        grid = FFTGrid(self.model, self.stages, size, frequencies, terms)
        if self.method == "direct":
            return self._with_electron_grid(grid, points, slack)
        closed_form = self.model, self.stages, terms, False
        direct = self.model == "exact" and not all(
            np.ndim(point.register_cic) == 0 and grids.series_are_accurate(np, point, *closed_form)
            for point in points
        )
        smooth = all(grids.can_interpolate(np, grid, point, self.readout) for point in points)
        interpolate = smooth and self.model != "standard" and frequencies <= grids.BLOCK
        return grid._replace(direct=direct, interpolate=interpolate)

    def reusable(self, points: Sequence[Params], purpose: Hashable, hot: HotStages | None = None) -> FFTGrid:
        """Return a grid already used for this `purpose`, which needs no compiling, or else the smallest."""
        new = self.smallest(points, hot)
        effects = tuple(each is None for each in (*self.readout, hot))
        used = _used[purpose, self.model, self.stages, self.method, new.direct, effects]
        for grid in sorted(used):
            # A far larger grid would cost more to run than a new one does to compile.
            affordable = grid.size <= 2 * new.size and grid.frequencies <= 3 * new.frequencies
            if affordable and (grid == new or self.covers(grid, points, hot)):
                return grid
        used.add(new)
        return new

    def _with_electron_grid(self, grid: FFTGrid, points: Sequence[Params], slack: float) -> FFTGrid:
        """Return the grid with the numbers of electrons and of terms that the direct method needs."""
        needs = [grids.electrons_needed(np, self.stages, point, self.readout) for point in points]
        charge, register = (round_up(max(slack * need, 256.0)) for need in np.max(needs, axis=0))
        terms = 4 * int(np.ceil(slack * max(grids.poisson_terms(np, point.flux) for point in points) / 4))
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
        if not readout.cut_above:
            # The brightest pixel varies between frames by a few times the gain; the next should fit too.
            readout = readout._replace(bins=readout.bins + min(3 * np.max(extent.gain), readout.bins / 2))
        roomy = extent._replace(gain=extent.gain * slack)
        # Small FFTs are rounded up so as to share programs, unless many groups make them costly.
        size = round_up(max(512.0 if np.size(params.bias) <= 8 else 256.0, slack * (readout.bins + 2)))
        while size <= MAX_SIZE:
            if grids.covers_bins(roomy, grids.damping(np, roomy, size), readout, size):
                break
            size = round_up(size + 1)
        return size, np.max(extent.bandwidth), grids.poisson_terms(np, params.flux)


def fallback_grid(grid: FFTGrid) -> FFTGrid:
    """Return a slower grid for compiled code to fall back on, good for any supported gain and read noise."""
    size = 4 * grid.size
    direct = grid.direct or (grid.model == "exact" and (1 + SERIES_LIMIT) ** grid.stages < USUAL_MAX_GAIN)
    terms = max(2 * grid.terms, 128 if grid.model == "paper" and not grid.electrons else 0)
    wide = FFTGrid(grid.model, grid.stages, size, grids.MOST_FOLDS * size, terms, direct)
    return wide._replace(electrons=2 * grid.electrons, register_electrons=2 * grid.register_electrons)


def enclosing(several: Sequence[FFTGrid]) -> FFTGrid:
    """Return one grid that is accurate wherever any of these is."""
    most = FFTGrid(*map(max, zip(*several, strict=True)))
    frequencies = round_up(max(each.frequencies * most.size / each.size for each in several))
    smooth = all(each.interpolate for each in several) and frequencies <= grids.BLOCK
    return most._replace(frequencies=frequencies, interpolate=smooth)
