"""The mathematics of K. J. Ludwick, JATIS 11(1) 018005 (2025), arXiv:2405.17622, as pure JAX functions.

They work under `jit`, `vmap` and `grad`, and need float64 mode. Charges are in electrons. Their docstrings
name equations, as in "Eq. H", by the LaTeX labels in the paper's arXiv source. An impossible argument raises
`InputError`, or gives NaN if it is traced.

The gain register turns n electrons into x. `exponential_pdf`, `erlang_pdf` and `gamma_ratio` approximate the
distribution of x, `gain_pmf` is the last of them normalised, and `exact_gain_pmf` is exact. `q0_*` describe x
for n = 0, when it comes only from clock-induced charge in the register; `H` is a term of that distribution,
and uses the hypergeometric function `hyp2f1`. `qn_pmf` adds that charge to the multiplied n electrons,
`output_pmf` averages it over a Poisson n, and `readout_pdf` adds read noise. Each `*_norm` is the sum that
normalises its distribution.
"""

from jaxcic.models.hypergeometric import hyp2f1
from jaxcic.models.paper.branching import exact_gain_pmf, gain_from_probability, probability_from_gain
from jaxcic.models.paper.multiplication import (
    erlang_norm,
    erlang_pdf,
    exponential_pdf,
    gain_pmf,
    gamma_ratio,
    gamma_ratio_norm,
)
from jaxcic.models.paper.readout import convolve_read_noise, output_pmf, poisson_pmf, qn_pmf, readout_pdf
from jaxcic.models.paper.register_charge import H, q0_mean, q0_norm, q0_pmf, q0_std, q0_variance

__all__ = [
    "H",
    "convolve_read_noise",
    "erlang_norm",
    "erlang_pdf",
    "exact_gain_pmf",
    "exponential_pdf",
    "gain_from_probability",
    "gain_pmf",
    "gamma_ratio",
    "gamma_ratio_norm",
    "hyp2f1",
    "output_pmf",
    "poisson_pmf",
    "probability_from_gain",
    "q0_mean",
    "q0_norm",
    "q0_pmf",
    "q0_std",
    "q0_variance",
    "qn_pmf",
    "readout_pdf",
]
