"""Join finished histograms, and narrow one to a range.

A histogram has a row for each frame or, for a scene of uneven light, for each of its brightness `levels`. At
each `Limit`, pixels beyond are dropped ("cut"), counted without values ("censored"), or absent ("open").
"""

import math
from dataclasses import replace
from itertools import chain, takewhile
from typing import Any

import numpy as np

from jaxcic.diagnostics import joined
from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.converter_limits import saturated_code
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.histogram.bin_limits import range_codes
from jaxcic.histogram.binning import MAX_BINS
from jaxcic.histogram.counts import Counts, Limit, limits_of, node_weights, rebinned, without_empty_groups
from jaxcic.histogram.guesses import cumulants
from jaxcic.histogram.levels import PER_FRAME, PER_LEVEL, Levels

# How the fields of merged histograms combine.
_STACKED = ("counts", "underflow", "overflow")
_AVERAGED = ("deferred", "crosstalk", "response_removed", "signal_variance", "group_variance")
_LARGEST = ("code_scatter", "crosstalk_error", "e_per_dn_error")


def merge(histograms: list[Counts], mixed_settings: bool) -> Counts:
    """Return one histogram with the rows of all, on the bins of the first and within the limits of each."""
    if not histograms or not all(isinstance(each, Counts) for each in histograms):
        raise InputError("merge needs one or more Histogram objects")
    if any(each.levels for each in histograms):
        widest = max(histograms, key=lambda each: each.step)
        histograms = [_widened(each, widest.first, widest.step) for each in histograms]
    base, settings = histograms[0], Settings(mixed_settings)
    starts, weights = [], []
    for number, each in enumerate(histograms):
        name = each.files[0] if each.files else f"histogram {number}"
        used = {} if each.e_per_dn is None else {"e_per_dn": {"value": each.e_per_dn, "source": "used"}}
        settings.compare(name, each.camera | used)
        start, own = _start_and_offsets(each, base, name)
        starts.append(start)
        weights.append(own)
    lows, highs = zip(*map(limits_of, histograms, starts), strict=True)
    low, high = _tightest(lows, inward=1), _tightest(highs, inward=-1)
    if not 0 < high.code - low.code < 4 * MAX_BINS:  # The upper bound protects the memory.
        raise InputError("the histograms cover ranges that do not overlap, or that lie too far apart")
    parts = [
        rebinned(each, Limit(low.code - start, low.kind), Limit(high.code - start, high.kind))
        for each, start in zip(histograms, starts, strict=True)
    ]
    pixels, offsets = [each.pixels for each in histograms], np.concatenate(weights)

    def values(field: str) -> list[Any]:
        return [getattr(part, field) for part in parts]

    combined: dict[str, Any] = {field: np.concatenate(values(field)) for field in _STACKED}
    combined |= {field: float(np.average(values(field), weights=pixels)) for field in _AVERAGED}
    combined |= {field: max(values(field)) for field in _LARGEST}
    merged = replace(
        parts[0],
        **combined,
        e_per_dn=next(filter(None, values("e_per_dn")), None),
        # None stands for all the weight on the middle entry, which is an offset of 0.
        offset_weights=None if np.all(offsets[:, offsets.shape[1] // 2] == 1) else offsets,
        noise_scale=float(np.sqrt(np.average(np.square(values("noise_scale")), weights=pixels))),
        levels=_joined_levels(histograms),
        edges=_joined_edges(parts),
        code_parameters=0.0,
        frames_read=sum(values("frames_read")),
        detector=next(filter(None, values("detector")), {}),
        gain_in_time=base.gain_in_time if len(parts) == 1 else None,
        diagnostics=joined(chain(*values("diagnostics"), settings.diagnostics)),
        camera={key: entry for camera in reversed(values("camera")) for key, entry in camera.items()},
        files=tuple(chain(*values("files"))),
        options={k: v for k, v in base.options.items() if all(part.options.get(k) == v for part in parts)},
    )
    return without_empty_groups(merged)


def _start_and_offsets(histogram: Counts, base: Counts, name: str) -> tuple[int, np.ndarray]:
    """Return the bin of `base` at which `histogram` starts, and each row's distribution of sub-bin shifts."""
    if not math.isclose(histogram.step, base.step, rel_tol=1e-6):
        widths = f"{histogram.step:g} DN wide, but the first one's {base.step:g}"
        raise InputError(f"{name}: its bins are {widths}")
    position = (histogram.first - base.first) / base.step
    start = round(position)
    fraction = start - position if abs(start - position) > 0.01 else 0.0  # Under 1 % of a bin is ignored.
    if histogram.offset_weights is None:
        return start, np.tile(node_weights(np.array([fraction])), (len(histogram.counts), 1))
    if fraction:
        raise InputError(f"{name}: its bins lie {abs(fraction):.2f} of a bin off those of the first")
    return start, histogram.offset_weights


def restrict(histogram: Counts, options: DataOptions) -> Counts:
    """Apply `range` and `saturation` to a finished histogram."""
    low, high = limits_of(histogram)
    grid = ConverterGrid(histogram.first, histogram.step)
    first, last = range_codes(options, grid, (low.code, high.code))
    if options.saturation is not None:
        below = saturated_code(options.saturation, grid) - 1
        if below < high.code:
            high = Limit(below, "cut" if high.kind == "cut" else "censored")
    if first is not None and (first >= low.code or low.kind == "open"):
        low = Limit(first, "cut")
    if last is not None and (last <= high.code or high.kind == "open"):
        high = Limit(last, "cut")
    if low.code >= high.code:
        raise InputError("fewer than two bins are left inside the range")
    return without_empty_groups(rebinned(histogram, low, high))


def _joined_edges(parts: list[Counts]) -> np.ndarray | None:
    uneven = [(part.edges, part.pixels) for part in parts if part.edges is not None]
    return np.average([edges for edges, _ in uneven], 0, [pixels for _, pixels in uneven]) if uneven else None


def _widened(histogram: Counts, first: float, step: float) -> Counts:
    """Rebin to the width `step`, aligned with `first`, if that is a whole multiple of the present width."""
    factor = round(step / histogram.step)
    if factor < 2 or not math.isclose(factor * histogram.step, step, rel_tol=1e-6):
        return histogram
    low, high = limits_of(histogram)
    phase = round((first - histogram.first) / histogram.step - (factor - 1) / 2) % factor
    # A wide bin may reach past an open end, but not past a cut or censored one.
    start = phase - factor if low.kind == "open" else phase
    return rebinned(histogram, Limit(start, low.kind), high, factor)


def _joined_levels(histograms: list[Counts]) -> Levels | None:
    """Join the levels of scenes. Each frame of an evenly lit histogram becomes a level with its own bias."""
    scenes = [histogram.levels for histogram in histograms if histogram.levels]
    if not scenes:
        return None
    parts, groups = [], 0
    for histogram in histograms:
        own = histogram.levels or _as_levels(histogram, scenes[0])
        parts.append(replace(own, bias_group=own.bias_group + groups, frame_group=own.frame_group + groups))
        groups += own.bias_group.max() + 1
    shares, means = np.array([part.left_out for part in parts]).T
    pixels = np.array([histogram.pixels for histogram in histograms]) / (1 - shares)
    mean_left_out = np.average(means, weights=pixels * shares + 1e-9)
    left_out = np.array([np.average(shares, weights=pixels), mean_left_out])
    # The mean image stays that of the first scene, whose levels now follow `before` others.
    before = sum(len(each.counts) for each in takewhile(lambda each: not each.levels, histograms))
    image_level = np.where(scenes[0].image_level < 0, -1, scenes[0].image_level.astype(int) + before)
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in PER_LEVEL + PER_FRAME}
    return replace(scenes[0], **arrays, left_out=left_out, image_level=image_level)


def _as_levels(histogram: Counts, scene: Levels) -> Levels:
    """Describe each evenly lit frame as a level, whose `signal_variance_error` is only nominal."""
    mean, variance, _, error, _ = cumulants(histogram)
    spread, groups = np.full(len(mean), histogram.signal_variance, float), np.arange(len(mean))
    return replace(
        scene,
        mean=mean,
        signal_variance=spread,
        signal_variance_error=1e-3 * variance,
        signal_variance_doubt=spread,
        noise=variance,
        noise_error=error,
        bias_group=groups,
        frame_bias=np.zeros(len(mean)),
        frame_mean=mean,
        frame_mean_error=np.sqrt(variance / histogram.group_pixels),
        frame_group=groups,
        left_out=np.zeros(2),
    )


def _tightest(limits: tuple[Limit, ...], inward: int) -> Limit:
    """Return the innermost limit, or the outermost if all are open. It is a cut if any of them is."""
    closed = [limit for limit in limits if limit.kind != "open"]
    if not closed:
        return min(limits, key=lambda limit: inward * limit.code)
    code = inward * max(inward * limit.code for limit in closed)
    return Limit(code, "cut" if any(limit.kind == "cut" for limit in closed) else "censored")
