"""Whether chains have converged: rank-normalised R-hat and bulk effective size (Vehtari et al. 2021)."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri


def r_hat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """Return R-hat and the effective size of an array (chains, draws); ∞ and 1 if the chains never moved."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    if not np.ptp(split, axis=1).any():
        return np.inf, 1.0
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
        # Draws that alternate about the mean can make the estimate of the correlation time negative.
        time = max(split.size / effective_sample_size(bulk), 1 / np.log10(split.size))
    return float(r_hat), float(split.size / time)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, inverse, repeats = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(repeats) - (repeats - 1) / 2)[inverse]
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
