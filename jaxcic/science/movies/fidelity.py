"""How often a threshold on a sum over pixels tells a bright site from a dark one."""

import numpy as np

_BINS = 1 << 13
_REACH = 10.0


def best_split(scores: np.ndarray, dark: np.ndarray, bright: np.ndarray) -> tuple[float, float]:
    """The highest fidelity of any threshold on the summed scores, and that threshold.

    Fidelity is 1 less the mean of the two chances of error. Each argument has the shape (cells, pixels): a
    reading's score, and its chance in each state. The sum's distribution is a convolution of the pixels'.
    """
    chances = np.array([each / each.sum(axis=0) for each in (dark, bright)])
    means = (chances * scores).sum(axis=1)
    spreads = np.sqrt((chances * (scores - means[:, None]) ** 2).sum(axis=(1, 2)))
    # One rare reading can reach further than many standard deviations of the sum.
    furthest = np.abs((scores - means[:, None]) * (chances > 1e-8)).max(axis=(1, 2))
    reach, centres = _REACH * spreads + furthest + 1e-9, means.sum(axis=1)
    low = (centres - reach).min()
    width = ((centres + reach).max() - low) / _BINS
    spectra = np.ones((2, _BINS // 2 + 1), complex)
    for pixel in range(scores.shape[1]):
        below, share = np.divmod((scores[:, pixel] - low * (pixel == 0)) / width, 1)
        index = np.append(below, below + 1).astype(np.intp) % _BINS
        weights = np.hstack([chances[..., pixel] * (1 - share), chances[..., pixel] * share])
        spectra *= np.fft.rfft([np.bincount(index, each, _BINS) for each in weights])
    gap = np.cumsum(np.fft.irfft(spectra[0] - spectra[1]))
    # Where the states lie far apart, take the middle of the thresholds that are as good.
    best = np.flatnonzero(gap > gap.max() - 1e-9)
    return float(min(0.5 + gap.max() / 2, 1.0)), float(low + (np.median(best) + 0.5) * width)
