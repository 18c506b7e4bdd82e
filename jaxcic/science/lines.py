"""Straight lines through measurements with errors."""

from typing import NamedTuple

import numpy as np

from jaxcic.results.fit_result import Goodness


class Line(NamedTuple):
    """Intercept and slope, with a covariance that is widened by χ²/dof where that is above 1."""

    coefficients: np.ndarray
    covariance: np.ndarray
    goodness: Goodness


def fit_line(x: np.ndarray, y: np.ndarray, covariance: np.ndarray) -> Line:
    """Generalised least squares. `x` must hold two different values."""
    from scipy.special import chdtrc

    design = np.column_stack([np.ones_like(x), x])
    weighted = np.linalg.solve(covariance, design)
    spread = np.linalg.inv(design.T @ weighted)
    coefficients = spread @ (weighted.T @ y)
    residuals = y - design @ coefficients
    chi2, dof = float(residuals @ np.linalg.solve(covariance, residuals)), len(x) - 2
    goodness = Goodness(chi2, dof, float(chdtrc(dof, chi2)) if dof else np.nan)
    return Line(coefficients, spread * (chi2 / dof if chi2 > dof > 0 else 1.0), goodness)
