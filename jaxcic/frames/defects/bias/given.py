"""The bias patterns that the user or the camera's layout gives: a master bias, and the prescan."""

import numpy as np

from jaxcic.frames.code_counts import CodeCounts, robust_deviation
from jaxcic.frames.defects.bias.lines import MIN_LINES, measure_lines
from jaxcic.frames.defects.bias.pattern import Pattern, gaussian_variance, is_pattern
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.findings import Log
from jaxcic.frames.frame import Frame


class MasterBias(Step):
    def apply(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.cutout.master is None:
            return cleaned
        master = cleaned.cutout.laid_out(cleaned.cutout.master) / cleaned.grid.step
        cleaned = cleaned.shifted(master).touching("master_bias")
        return cleaned.adding(master=_master_noise(cleaned.frame, master, self.log))


class PrescanBias(Step):
    def apply(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.cutout.prescan is None:
            return cleaned
        pattern = prescan_pattern(cleaned.cutout.prescan / cleaned.grid.step)
        if pattern is None:
            self.log.warn("prescan", "The prescan was not used: it needs at least 3 columns and 4 rows.")
            return cleaned
        cleaned = cleaned.without(cleaned.cutout.laid_out(pattern.far), "prescan_rows")
        if not pattern.offsets.any():
            return cleaned
        return (
            cleaned.shifted(cleaned.cutout.laid_out(pattern.offsets))
            .adding(rows=pattern.variance)
            .touching("prescan_bias")
        )


def prescan_pattern(prescan: np.ndarray) -> Pattern | None:
    """Row offsets from prescan values in bins (NaN where bad), and the rows whose prescan is spoilt.

    The offsets are shrunk towards zero by their share of noise, so they never add more than they remove,
    and are all zero unless they are significant.
    """
    finite = np.isfinite(prescan)
    if np.count_nonzero(finite.any(axis=1)) < MIN_LINES:
        return None
    values = (prescan - np.median(prescan[finite])).clip(-1e8, 1e8).astype(np.float32)
    share = CodeCounts.of(np.rint(values[finite]).astype(np.int32)).peak.share
    lines = measure_lines(values, share, own_level=True) if values.shape[1] >= 12 else None
    if lines is not None:
        offsets, errors, usable, noise = lines.offsets, lines.errors, lines.usable, lines.noise
    elif values.shape[1] >= 3:
        offsets, errors, usable, noise = _narrow_strip(values)
    else:
        return None
    offsets = offsets - np.median(offsets[usable])
    typical = float(np.median(errors[usable]))
    limit = max(7 * max(robust_deviation(offsets[usable]), typical), noise)
    # A steep tail leaves no peak to measure.
    far = finite.any(axis=1) & np.where(usable, np.abs(offsets) > limit, offsets > max(limit, 5 * noise))
    good = usable & ~far
    if not is_pattern(offsets[good], errors[good], noise):
        return Pattern(np.zeros((len(far), 1)), far[:, None], 0.0)
    offsets -= offsets[good].mean()
    pattern = np.mean(offsets[good] ** 2 - errors[good] ** 2)
    trust = np.where(good, pattern / (pattern + errors**2), 0.0)
    remaining = float(np.mean(pattern * (1 - trust[~far])))
    return Pattern((trust * offsets)[:, None], far[:, None], remaining / gaussian_variance(noise))


def _narrow_strip(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """With only a few columns: the mean of the pixels near each row's median."""
    present = np.count_nonzero(np.isfinite(values), axis=1)
    middle = np.nan_to_num(np.sort(values, axis=1)[np.arange(len(values)), np.maximum(present - 1, 0) // 2])
    steps = np.diff(values, axis=1)
    steps = steps[np.isfinite(steps)] if np.isfinite(steps).any() else np.zeros(1)
    core = steps[np.abs(steps) <= 4 * max(robust_deviation(steps), 1.0)]
    noise = max(float(np.sqrt(np.mean(core**2) / 2)), 0.3) if core.size else 0.3
    near = np.abs(values - middle[:, None]) < 4.5 * noise
    number = np.maximum(near.sum(axis=1), 1)
    return np.where(near, values, 0.0).sum(axis=1) / number, noise / np.sqrt(number), present > 0, noise


def _master_noise(frame: Frame, master: np.ndarray, log: Log) -> float:
    """The variance that the master bias (in bins, already subtracted) adds, relative to the read noise's.

    A master's own noise is the part of it that the frame does not share, so it shows as a negative
    covariance between the two after the subtraction.
    """
    noise, values = frame.tally.peak.noise, frame.centred()
    present = np.isfinite(values)
    residual, pattern = values[present], np.broadcast_to(master, values.shape)[present]
    pattern = pattern - pattern.mean()
    sunk = (residual < -6 * noise) & (pattern > 3 * noise)
    if sunk.sum() > max(5, 1e-4 * sunk.size):
        log.warn(
            "master_events",
            "The master bias holds bright pixels that the frames do not, probably multiplied events. "
            "Give the whole stack of bias frames, or a median of it.",
        )
    inside = np.abs(residual) < 2 * noise
    if not inside.any():
        return 0.0
    clipped = residual.clip(-2 * noise, 2 * noise)
    products = (clipped - clipped.mean()) * pattern / inside.mean()
    # Noise is white; smooth structure that a scene happens to share is not.
    white = np.var(np.diff(pattern)) / 2
    added = min(-products.mean(), white, 0.6 * noise**2)
    if added < 3 * products.std() / np.sqrt(products.size):
        return 0.0
    if added > 0.55 * pattern.var() and added > 0.01 * noise**2:
        log.warn(
            "master_noise",
            "The master bias adds more noise than it removes. The read noise allows for that, but the fit "
            "is better without it, or with more frames in it.",
        )
    total = _low_side_variance(frame.tally) - float(frame.leftover.var())
    return float(added / gaussian_variance(np.sqrt(max(total - added, total / 4))))


def _low_side_variance(tally: CodeCounts) -> float:
    """The peak's variance from its curvature, which small events disturb less than they do its quantiles."""
    peak = tally.peak
    distance = tally.codes - peak.level
    near = (distance > -3.5 * peak.noise) & (distance < 0) & (tally.counts >= 10)
    near[0] = False
    if near.sum() < 4:
        return peak.noise**2
    curvature = np.polyfit(distance[near], np.log(tally.counts[near]), 2, w=np.sqrt(tally.counts[near]))[0]
    return float(np.clip(-0.5 / min(curvature, -1e-30), 0.8 * peak.noise**2, 1.1 * peak.noise**2))
