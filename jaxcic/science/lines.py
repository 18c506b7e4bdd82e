"""Arithmetic on measurements with errors: straight lines and parabolas, products and ratios."""

from typing import NamedTuple

import numpy as np

from jaxcic.results.fit_result import Estimate, Goodness


class Line(NamedTuple):
    """A polynomial's coefficients, intercept first, and their covariance, times χ²/dof if that exceeds 1."""

    coefficients: np.ndarray
    covariance: np.ndarray
    goodness: Goodness

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(x, self.coefficients)

    def estimate(self, power: int) -> Estimate:
        return Estimate(float(self.coefficients[power]), float(np.sqrt(self.covariance[power, power])))


def fit_line(x: np.ndarray, y: np.ndarray, covariance: np.ndarray, degree: int = 1) -> Line:
    """Fit a polynomial by generalised least squares, given the covariance of `y` or just its variances."""
    table = np.column_stack([np.vander(x, degree + 1, increasing=True), y])
    if covariance.ndim == 1:
        table = table / np.sqrt(covariance)[:, None]
    else:
        table = np.linalg.solve(np.linalg.cholesky(covariance), table)
    design, target = table[:, :-1], table[:, -1]
    sizes = np.linalg.norm(design, axis=0)  # Columns of unit length keep the problem well conditioned.
    inverse = np.linalg.pinv(design / sizes) / sizes[:, None]
    coefficients = inverse @ target
    chi2, dof = float(np.sum((target - design @ coefficients) ** 2)), len(x) - degree - 1
    widening = chi2 / dof if chi2 > dof > 0 else 1.0
    return Line(coefficients, inverse @ inverse.T * widening, Goodness.of(chi2, dof))


def product(first: Estimate, second: Estimate, power: float = 1) -> Estimate:
    """Return `first` × `second` ** `power`, taking their errors as independent."""
    factor = second.value**power
    error = np.hypot(first.error * factor, first.value * power * second.value ** (power - 1) * second.error)
    return Estimate(float(first.value * factor), float(error))
