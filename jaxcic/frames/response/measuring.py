"""Measure the read-out response on both axes, and tell it from a filter that software applied later.

The taps are the shares of a pixel's signal that are read with it and with each later pixel. `Taps.ratios[0]`,
the first tap, is that of the next pixel over the pixel's own. Taps come from the neighbours of events (single
multiplied electrons), or from the noise's `Correlations` in the faint and the bright tiles of the frames,
which are indexed by lag. Frames that are `small` come in batches, with one frame in each row.
"""

import math
from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.frame import Frame
from jaxcic.frames.light.empty_pixels import EmptyPixels
from jaxcic.frames.response.from_covariance import (
    LAGS,
    SHARED_FRAME_FACTOR,
    Correlations,
    correlations_along_rows,
)
from jaxcic.frames.response.from_events import Taps, taps_from_events
from jaxcic.frames.response.response import ReadoutResponse, direction_of, series_inverse
from jaxcic.significance import SCREENING_TRIALS, critical_sigmas, significant

_PIXELS = 1 << 22  # These give the taps to about 0.1 %, which is below the other errors of lit frames.
_FEWER_PIXELS = 1 << 18  # If events give the response, this many give its sign and show software filters.
_PRECISE = 0.002  # The events suffice if they give the first tap with a smaller error than this.
_SHORTEST_LINE = 16  # In pixels. No response is sought along a shorter axis.
_FEWEST_PAIRS = 200  # Fewer pairs of neighbours would give an error near that of no measurement, below.
_NEGLIGIBLE_SHARE = 0.002  # A smaller first tap moves the gain by less than any fit can see.
_UNMEASURED_ERROR = 0.1  # For a deferred share that cannot be measured. Real cameras have −0.16 to 0.2.
# Read noise is given this share of the variance if no pixel is empty, as at 3 e⁻ with gain = read noise.
_READ_SHARE = 0.15
_MUCH_DARKER = 0.8  # A frame whose peak has under this share of the median width shows the read noise.
# The prior σ of the taps at lags 2 to 4, as shares of the first. A tail may be absent, exponential or long.
_LATER_TAP_SIGMAS = np.array([0.25, 0.12, 0.06])
# A read-out acts on one axis, so if faint pixels correlate by more than this on both, software did it.
_ON_BOTH_AXES = 0.04
# The same for one axis alone. A read-out that defers 30 % of the charge gives 0.36, and a 2-pixel mean 0.5.
_ON_ONE_AXIS = 0.42
_MAX_READ_SHARE = 0.8  # The dilution by read noise is capped at this share, to keep its correction finite.

ValuesAndErrors = tuple[np.ndarray, np.ndarray]


def measure_response(frames: list[Corrected]) -> tuple[ReadoutResponse, tuple[Diagnostic, ...]]:
    """Return the response of frames of one shape, and an error if they were filtered instead."""
    axes = [axis for axis in (0, 1) if frames[0].cutout.shape[axis] >= _SHORTEST_LINE]
    views = {axis: [_read_along(each, axis) for each in frames] for axis in axes}
    small, empty = frames[0].cutout.small, EmptyPixels.find([each.frame for each in frames])
    events = {axis: taps_from_events(views[axis], 1 if small else axis) if empty else None for axis in axes}
    precise = [each for each in events.values() if each is not None and each.errors[0] < _PRECISE]
    # If precise events on every axis pass nothing to their neighbours, there is no response.
    if precise and len(precise) == len(axes) and not any(each.spreads for each in precise):
        return ReadoutResponse(error=max(math.hypot(each.ratios[0], each.errors[0]) for each in precise)), ()
    pixels = _FEWER_PIXELS if len(precise) == len(axes) else _PIXELS
    measured = {axis: _correlations(view, small or axis == 1, small, pixels) for axis, view in views.items()}
    noise = {axis: each for axis, each in measured.items() if each is not None}
    if _are_filtered(list(noise.values())):
        return ReadoutResponse(), (_filtering_error(noise, frames[0].cutout.frames * len(frames)),)
    widths = [each.frame.hist.peak.noise for each in frames]
    read_variance = min(widths) ** 2 if empty or min(widths) < _MUCH_DARKER * np.median(widths) else None
    from_noise = {axis: _taps_from_covariance(noise, axis, read_variance) for axis in axes}
    found = {axis: taps for axis in axes if (taps := _combined(events[axis], from_noise[axis]))}
    if not found:
        # With empty pixels the gain comes from single electrons, and no allowance for a response is made.
        return ReadoutResponse(error=0.0 if empty else _upper_limit(frames[0])), ()
    sigmas = {axis: taps.ratios[0] / (taps.errors[0] + 1e-9) for axis, taps in found.items()}
    # Light can only raise a correlation. So a negative one is the response, and the other axis shows light.
    overshoots = [
        axis
        for axis in found
        if significant(-sigmas[axis], trials=SCREENING_TRIALS)
        or _anticorrelates(noise.get(axis), read_variance)
    ]
    axis = max(overshoots or found, key=lambda axis: abs(sigmas[axis]))
    response = _as_response(found[axis], axis, noise.get(axis), frames[0].frame)
    if response.direction is not None:
        return response, ()
    # A software filter that is too weak to refuse puts `filtered_share` of an event into both neighbours, and
    # moves the gain by twice that. This error covers it at 2σ.
    filtered_share = sum(each.filtered_share for each in events.values() if each is not None)
    return replace(response, error=math.hypot(response.error, filtered_share)), ()


def _anticorrelates(noise: Correlations | None, read_variance: float | None) -> bool:
    """Return whether neighbours correlate negatively even before any light is allowed for."""
    estimates = [] if noise is None else _shot_noise_correlations(noise, read_variance)
    return any(significant(-values[1], errors[1], SCREENING_TRIALS) for values, errors in estimates)


def _upper_limit(first: Corrected) -> float:
    """Return how large the response may be in frames too small for taps, from differences between frames."""
    changes = np.diff(first.frame.centred().reshape(-1, *first.cutout.shape), axis=0)
    pairs = (changes[:, 1:] * changes[:, :-1], changes[:, :, 1:] * changes[:, :, :-1])
    products = [good for each in pairs if (good := each[np.isfinite(each)]).size > _FEWEST_PAIRS]
    if not products or not (variance := np.nanmean(changes**2) * (1 - _READ_SHARE)):
        return _UNMEASURED_ERROR
    # Successive differences have a frame in common, so their products are not independent.
    limits = [
        math.hypot(each.mean(), each.std() * (SHARED_FRAME_FACTOR / each.size) ** 0.5) for each in products
    ]
    return max(limits) / float(variance)


def _combined(events: Taps | None, noise: Taps | None) -> Taps | None:
    """Return the more precise estimate, with its sign taken from the noise and its direction to match.

    Events give only the product of sign and direction, since a dip before one looks like a rise after it.
    """
    if events is None or noise is None:
        return events or noise
    best = min(events, noise, key=lambda taps: taps.errors[0])
    if not all(significant(abs(each.ratios[0]), each.errors[0]) for each in (events, noise)):
        return best
    agree = events.ratios[0] * noise.ratios[0] > 0
    ratios = best.ratios if agree or best is noise else -best.ratios
    return Taps(ratios, best.errors, events.forward == agree)


def _read_along(corrected: Corrected, axis: int) -> Frame:
    """Return the frame. In a batch, each frame is reordered so that `axis` runs along the batch's rows."""
    frame = corrected.frame
    if axis == 1 or not corrected.cutout.small:
        return frame

    def turned(batch: np.ndarray) -> np.ndarray:
        return batch.reshape(-1, *corrected.cutout.shape).swapaxes(1, 2).reshape(batch.shape)

    return Frame(turned(frame.codes), None if frame.bad is None else turned(frame.bad), frame.hist)


def _correlations(frames: list[Frame], along_rows: bool, batched: bool, pixels: int) -> Correlations | None:
    size = frames[0].codes.size
    chosen = frames[: 1 if batched else max(pixels // size, 2)]
    # Where two frames hold more than `pixels`, a band of at least 64 rows from their middle will do.
    height = len(frames[0].codes)
    rows = min(max(height * pixels // (size * len(chosen)), 64), height)
    band = np.s_[(height - rows) // 2 : (height + rows) // 2, :]
    images = [frame.centred(band) + np.float32(frame.hist.peak.level) for frame in chosen]
    if not along_rows:
        images = [np.ascontiguousarray(each.T) for each in images]
    return correlations_along_rows(images)


def _are_filtered(noise: list[Correlations]) -> bool:
    """Return whether software filtered the frames. Unlike light, that correlates even the faintest pixels."""
    if any(abs(each.faint[1]) - 2 * each.faint_error[1] > _ON_ONE_AXIS for each in noise):
        return True
    if len(noise) < 2:
        return False
    values, errors = np.transpose([(each.faint[1], each.faint_error[1]) for each in noise])
    values *= np.sign(values[0])
    if values.min() > _ON_BOTH_AXES and significant(values, errors, SCREENING_TRIALS).all():
        return True
    # An interpolating kernel rings, so that pixels two apart correlate negatively. Optics cannot do that.
    in_sigmas = [n.bright / (n.bright_error + 1e-9) + n.faint / (n.faint_error + 1e-9) for n in noise]
    lag_1, lag_2 = np.transpose(in_sigmas)[1:3] / 2**0.5  # Each has a value for both axes, in σ.
    rings = lag_1.min() > 2 and lag_2.max() < 0
    # `rings` already asks for four signs, so this test allows for fewer trials than the others.
    return bool(rings and significant(-lag_2.sum(), error=2**0.5, trials=10))


def _filtering_error(noise: dict[int, Correlations], frames: int) -> Diagnostic:
    values = {("rows", "columns")[axis]: float(each.faint[1]) for axis, each in noise.items()}
    listed = " and ".join(f"by {value:+.2f} between {name}" for name, value in values.items())
    message = (
        f"The noise of neighbouring pixels correlates {listed}, which no read-out does. The frames were "
        "smoothed, filtered, resampled or compressed, which hides the gain. Fit the raw frames."
    )
    if frames == 1:
        message += " In a single raw frame, fine detail of the scene looks the same; then give two or more."
    return error("filtered", message, **values)


def _taps_from_covariance(
    noise: dict[int, Correlations], axis: int, read_variance: float | None
) -> Taps | None:
    if axis not in noise:
        return None
    estimates = _shot_noise_correlations(noise[axis], read_variance)
    if 1 - axis in noise:
        across = _shot_noise_correlations(noise[1 - axis], read_variance)
        estimates = list(map(_without_light, estimates, across))
    correlations, errors = min(estimates, key=lambda each: each[1][1])  # The least error at lag 1.
    # No response of two taps correlates neighbours by more than a half.
    if not (np.isfinite(errors).all() and abs(correlations[1]) < 0.5):
        return None
    # The Yule-Walker equations give the inverse filter, and its own inverse is the response.
    padded = np.pad(correlations, (0, LAGS))
    lags = np.abs(np.subtract.outer(np.arange(2 * LAGS), np.arange(2 * LAGS)))
    inverse = np.append(1.0, -np.linalg.solve(padded[lags], padded[1:]))
    # `asymmetry` is the neighbours' third moment ⟨x²y − xy²⟩, which shows the way that the signal moves.
    forward = noise[axis].asymmetry * correlations[1] >= 0
    taps = series_inverse(inverse, LAGS + 1)[1:]
    # A response dies away. Correlation that is as strong in the far taps is from changing light.
    if 0 < taps[0] < critical_sigmas(SCREENING_TRIALS) * (far := taps[2:].mean()):
        errors = np.hypot(errors, far)
    return Taps(taps, errors[1:], bool(forward))


def _shot_noise_correlations(noise: Correlations, read_variance: float | None) -> list[ValuesAndErrors]:
    """Return the correlations of the shot noise with their errors, from brighter tiles and from faint ones.

    The first is a mean of two estimates, weighted by the errors that they do not share. `bright`, from their
    total noise, is precise but diluted by read noise. `of_signal`, from the covariance's rise with signal,
    is not diluted but needs a range of signal. `read_variance` is in codes², or None if no frame shows it.
    """
    read_variance = read_variance or _READ_SHARE * noise.faint_variance

    def dilution(values: np.ndarray, errors: np.ndarray, variance: float) -> np.ndarray:
        # Read noise dilutes the correlations. The square of that systematic error is treated as a variance.
        share = min(read_variance / max(variance, 1e-30), _MAX_READ_SHARE)
        return (share / (1 - share)) ** 2 * (values**2 + errors**2) + 1e-12

    in_faint = dilution(noise.faint, noise.faint_error, noise.faint_variance)
    faint = noise.faint, np.sqrt(noise.faint_error**2 + in_faint)
    if not np.isfinite(noise.bright_error).all():
        return [faint, faint]
    diluted = dilution(noise.bright, noise.bright_error, noise.bright_variance)
    unshared = np.maximum(np.minimum(noise.of_signal_error, 1) ** 2 - noise.bright_error**2, 0)
    weight = diluted / (diluted + unshared)
    mean = noise.bright + weight * (noise.of_signal - noise.bright)
    return [(mean, np.sqrt(noise.bright_error**2 + (1 - weight) * diluted)), faint]


def _without_light(along: ValuesAndErrors, across: ValuesAndErrors) -> ValuesAndErrors:
    """Subtract the other axis's correlation: residual light affects both axes, and the read-out only one."""
    (correlations, errors), (other, other_errors) = along, across
    if not max(other[1], other[1:3].sum() / 2**0.5) > 2 * other_errors[1]:
        return along  # The other axis shows no light at 2σ, either at lag 1 or at lags 1 and 2 together.
    common = np.append(0.0, (np.minimum(other, correlations) if correlations[1] > 0 else other)[1:].clip(0))
    # The subtracted part is taken to be uncertain by a third of itself.
    return correlations - common, np.hypot(errors, np.hypot(other_errors, common / 3))


def _as_response(taps: Taps, axis: int, noise: Correlations | None, frame: Frame) -> ReadoutResponse:
    """Return the response with these taps; or none, with an error that covers them, if they may be noise."""
    first, first_error = float(taps.ratios[0]), float(taps.errors[0])
    if not significant(abs(first), first_error, SCREENING_TRIALS) or abs(first) < _NEGLIGIBLE_SHARE:
        return ReadoutResponse(error=min(math.hypot(first, first_error), _UNMEASURED_ERROR))
    # Later taps are shrunk towards a prior for typical cameras, unless they differ from it significantly.
    # The prior's mean at lag 2 lies halfway between no tail and an exponential one, which gives first².
    prior_mean, prior_sigma = np.array([first**2 / 2, 0, 0]), abs(first) * _LATER_TAP_SIGMAS
    later, errors = taps.ratios[1:], np.minimum(taps.errors[1:], 1.0)
    departs = significant(np.abs(later - prior_mean), np.hypot(errors, prior_sigma), SCREENING_TRIALS)
    weight = np.where(departs, 1.0, prior_sigma**2 / (prior_sigma**2 + errors**2))
    ratios = np.r_[1.0, first, prior_mean + weight * (later - prior_mean)]
    # In lit frames the first tap moves the gain by 3 times its size and each later one by 2, hence 2/3.
    error = math.sqrt(first_error**2 + (2 / 3) ** 2 * weight @ errors**2) / float(ratios.sum())
    direction = direction_of(axis, taps.forward)
    single = ReadoutResponse((1 / (1 + first), first / (1 + first)), direction, first_error)
    if single.is_small and not significant(np.abs(later), errors, SCREENING_TRIALS).any():
        return replace(single, noise_ratio=float(single.inverse @ single.inverse))
    response = ReadoutResponse(tuple((ratios / ratios.sum()).tolist()), direction, error)
    return _with_read_noise(response, noise, frame)


def _with_read_noise(response: ReadoutResponse, noise: Correlations | None, frame: Frame) -> ReadoutResponse:
    """Add the inverse filter's effect on the read noise, which may arise before or after the response."""
    inverse, taps = response.inverse, np.array(response.taps)
    if noise is None:
        return replace(response, noise_ratio=float(inverse @ inverse))
    both_ways = noise.faint_variance * np.r_[noise.faint[:0:-1], noise.faint]
    filtered = np.convolve(both_ways, np.correlate(inverse, inverse, "full"))
    # After the inverse filter the shot noise is white, so the remaining covariance is that of the read noise.
    variance, covariance = filtered[len(filtered) // 2 :][:2]
    if frame.has_bias_peak:
        values = np.nan_to_num(frame.centred())
        peak = CodeCounts.of(np.rint(response.undo(values) + frame.hist.peak.level).astype(np.int32)).peak
        variance = peak.noise**2
    # White read noise that arose after the response gives the largest correlation. The limit is 20 % higher.
    limit = 1.2 * abs(inverse[1:] @ inverse[:-1]) / (inverse @ inverse)
    correlation = np.clip(covariance / variance, -limit, limit)
    raw_variance = taps @ taps + 2 * correlation * (taps[1:] @ taps[:-1])
    return replace(response, noise_ratio=float(1 / raw_variance), noise_covariance=float(covariance))
