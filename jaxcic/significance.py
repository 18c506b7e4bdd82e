"""The one definition of statistical significance.

An effect is significant if chance alone would give it with a probability below `FALSE_ALARM`, allowing for
the number of places in which it was sought (the Bonferroni correction).
"""

from statistics import NormalDist
from typing import Any

import numpy as np

# The chance that a test finds an effect where there is none. For a single one-sided test that is 3.1 σ.
FALSE_ALARM = 1e-3
# The `trials` for a defect that is sought in every set of frames. There are some 25 such searches, most along
# both rows and columns and with either sign: 25 × 2 × 2 tests. Together they should then report a defect in
# at most a share `FALSE_ALARM` of the sets that have none. Each test needs 4.3 σ.
SCREENING_TRIALS = 100


def critical_sigmas(trials: float = 1) -> float:
    """Return the number of standard deviations above which the largest of `trials` effects is significant.

    An effect that may have either sign counts as two trials.
    """
    return -NormalDist().inv_cdf(FALSE_ALARM / max(trials, 1))


def significant(effect: Any, error: Any = 1.0, trials: float = 1) -> Any:
    """Return whether a Gaussian estimate lies significantly above zero. Arrays broadcast; NaN gives False."""
    return effect > critical_sigmas(trials) * error


def significant_p(p_value: Any, trials: float = 1) -> Any:
    """Return whether a p-value is significant. NaN gives False."""
    return p_value < FALSE_ALARM / max(trials, 1)


def chi2_sigmas(chi2: Any, dof: Any) -> Any:
    """Return the Gaussian deviate that has the tail probability of this χ² (Wilson and Hilferty 1931)."""
    dof = np.maximum(dof, 1)
    variance = 2 / (9 * dof)  # ∛(χ²/dof) is nearly Gaussian, with this variance and a mean of 1 − variance.
    return (np.cbrt(np.maximum(chi2, 0) / dof) - 1 + variance) / np.sqrt(variance)
