"""Independent ways to the probability of a bin, in plain NumPy."""

import numpy as np
from scipy.special import ndtr
from scipy.stats import poisson

from jaxcic import Histogram


def flat_histogram(first, bins, e_per_dn, groups=1, **fields):
    """One count in every bin: a grid to evaluate models on."""
    none = np.zeros(groups, int)
    return Histogram(np.ones((groups, bins), int), float(first), none, none, e_per_dn=e_per_dn, **fields)


def read_out(pmf, hist, bias, read_noise, charges=None):
    """The probability of each bin, given that of each charge: Gaussian integrals, summed."""
    charges = np.arange(len(pmf)) if charges is None else charges
    centres = (hist.values[:, None] * hist.e_per_dn - bias - charges) / read_noise
    half = hist.step * hist.e_per_dn / 2 / read_noise
    return (ndtr(half - np.abs(centres)) - ndtr(-half - np.abs(centres))) @ pmf


def enumerated_pmf(probability, rates, flux, size):
    """The register's output, by carrying the whole distribution of charge through each stage."""
    from scipy.stats import binom

    charge = np.arange(size)
    multiply = binom.pmf(charge[:, None] - charge, charge, probability)
    pmf = poisson.pmf(charge, flux)
    for rate in rates:
        pmf = multiply @ ((1 - rate) * pmf + rate * np.concatenate([[0], pmf[:-1]]))
    return pmf
