"""From frames to a posterior that can be sampled: the fit, the priors' bounds and the coordinates.

A column is a parameter's place in `Values`. A group is a frame, or a brightness level of a scene (uneven
light). Register CIC is sampled as Q, a stage's chance of making a charge, or as its ratio to P, the chance of
doubling one. The `Widening` stretches the likelihood's values into reported ones, to add systematic errors;
`narrowed` is its inverse.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import BIAS, CIC, FLUX, GAIN, PER_FLUX
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.problem import DataSet, Problem, column_of
from jaxcic.fitting.single import as_histogram, described, fit, naming_files
from jaxcic.histogram.public import Histogram
from jaxcic.likelihood import Likelihood
from jaxcic.params import DEFAULT_STAGES, Params, check_model, check_stages, stage_probability
from jaxcic.results.fit_result import FitResult, e_per_dn_used, fitted_histogram, fitted_point
from jaxcic.sampling.coordinates import even, scene
from jaxcic.sampling.coordinates.domain import FAR, Domain, Values
from jaxcic.sampling.coordinates.laplace import Laplace
from jaxcic.sampling.model import Target, points_around, with_fft_for
from jaxcic.sampling.model import model as posterior_model
from jaxcic.sampling.priors import GAIN_HEADROOM, GAIN_LIMIT, Prior, checked_priors
from jaxcic.sampling.verdict import worth_sampling
from jaxcic.sampling.widening import Widening

# A NumPyro model's FFT cannot be enlarged later, so it is made accurate out to this many standard deviations.
_FIXED_FFT_REACH = 5.0


def numpyro_model(
    data: Any,
    model: str = "exact",
    *,
    fix: Mapping[str, float] | None = None,
    priors: Mapping[str, Any] | None = None,
    stages: int = DEFAULT_STAGES,
    e_per_dn: float | None = None,
    method: str = "fast",
    **options: Any,
) -> Callable[[], Params]:
    """Return the posterior that `sample` draws from, as a NumPyro model with no arguments, for float64.

    The arguments are those of `sample`. The model has a deterministic site for each of a fit's `parameters`,
    NaN where the fit's is, and returns the five `Params` in electrons. Its one latent site, `whitened`, is
    close to a standard normal. Where `sample` would draw nothing, this raises `InputError`.
    """
    hist = as_histogram(data, e_per_dn, **options)
    best, target = prepared(hist, model, fix, priors, stages, method)
    if target is None:
        raise InputError(f"{described(hist)}{best.warnings[0]}")
    with naming_files(hist):
        return partial(posterior_model, with_fft_for(target, points_around(target, _FIXED_FFT_REACH)))


def prepared(
    hist: Histogram,
    model: str,
    fix: Mapping[str, float] | None,
    priors: Mapping[str, Any] | None,
    stages: int,
    method: str = "fast",
) -> tuple[FitResult, Target | None]:
    """Return the best fit, and the posterior unless the fit has a fault that no posterior can mend."""
    check_model(model, method)
    check_stages(stages)
    with naming_files(hist):
        fixed = fixed_in_electrons(fix, model, hist.e_per_dn, stages)
        given = checked_priors(priors, fixed, hist, model)
        if set(map(column_of, fixed)) >= set(map(column_of, Params._fields)):
            raise InputError("every parameter is fixed, so there is nothing to sample")
    best = fit(hist, model, fix=fix, stages=stages, method=method)
    if not worth_sampling(best, bool(given)):
        return best, None
    with naming_files(hist), jax.enable_x64(True):
        return best, _target(best, fix or {}, fixed, given, method)


def _target(
    best: FitResult,
    fix: Mapping[str, float],
    fixed: Mapping[str, float],
    priors: Mapping[int, Prior],
    method: str,
) -> Target:
    """Return the posterior. `fix` holds the user's values as given, and `fixed` holds them in electrons."""
    problem = Problem([DataSet(fitted_histogram(best), fixed)], best.model, best.stages, method=method)
    first = problem.index[0][0]  # For each column, where the first group's value lies in the vector x.
    is_ratio = problem.cic_is_ratio(0) and not (CIC in priors and priors[CIC].name == "register_cic")
    start, widening = _start_under_priors(best, fix, priors, is_ratio)
    # The user's priors replace the fit's own.
    problem.precision[first[np.array(list(priors), int)]] = 0
    x = problem.vector([fitted_point(start)])

    def by_column(entries: np.ndarray) -> np.ndarray:
        """Return the first group's entries in the order of `Values`, with 0 for any that it lacks."""
        return np.pad(entries[first], (0, len(Values._fields) - len(first)))

    lower, upper = (by_column(ends).clip(-FAR, FAR) for ends in (problem.lower, problem.upper))
    if problem.free[first[GAIN]] and GAIN not in priors:  # The default prior needs an upper end.
        upper[GAIN] = min(upper[GAIN], max(GAIN_LIMIT, GAIN_HEADROOM * x[first[GAIN]]))
    _narrow_to_priors(lower, upper, priors, best.stages)
    gaussians = {  # Each prior's centre and width, narrowed to the likelihood's values.
        column: (widening.narrowed(column, prior.gaussian[0]), prior.gaussian[1] / widening.factor[column])
        for column, prior in priors.items()
        if prior.gaussian
    }
    ends = [Values(*map(widening.narrowed, range(len(each)), each)) for each in (lower, upper)]
    if best.levels:
        # The flux's bounds apply to each brightness level, whose flux is not widened; only their mean is.
        ends = [end._replace(flux=given[FLUX]) for end, given in zip(ends, (lower, upper), strict=True)]
    free = Values(*by_column(problem.free))
    domain = Domain(ends[0], ends[1], free, np.bool_(is_ratio), np.float64(best.stages))
    domain, gaussian = (scene if best.levels else even).approximated(domain, Laplace(problem, x, gaussians))
    gain, e_per_dn = start.parameters["gain_dn"], e_per_dn_used(best)
    if best.levels and gain.formal_error and GAIN not in priors:
        # The bounds on register CIC reduce the scatter of a scene's gain. Its systematic error must remain.
        extra = (gain.error**2 - gain.formal_error**2) * e_per_dn**2
        widening = widening.around(*scene.gain_within_bounds(domain, gaussian), extra)
    has_value = {name: np.isfinite(each.value) for name, each in best.parameters.items()}
    has_value |= {"cic_per_flux": np.True_} if PER_FLUX in priors else {}
    return Target(
        Likelihood(problem.sets[0].working, best.model, best.stages, method=method),
        priors,
        Values(*by_column(problem.precision)),
        domain,
        gaussian,
        widening,
        (Values(*lower), Values(*upper)),
        np.float64(e_per_dn),
        has_value,
    )


def _narrow_to_priors(lower: np.ndarray, upper: np.ndarray, priors: Mapping[int, Prior], stages: int) -> None:
    """Cut the bounds, in place, to the priors' supports."""
    for column, prior in priors.items():
        low, high = prior.bounds()
        lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
    if CIC in priors and priors[CIC].name == "register_cic":
        upper[CIC] = min(upper[CIC], stage_probability(upper[GAIN], stages))
    for column, prior in priors.items():
        if not lower[column] < upper[column]:
            raise InputError(f"the prior on {prior.name} allows no value that the model can take")


def _start_under_priors(
    best: FitResult, fix: Mapping[str, float], priors: Mapping[int, Prior], is_ratio: bool
) -> tuple[FitResult, Widening]:
    """Return the fit to start from, and its widening.

    It is the best fit, or a refit in which a parameter is fixed at its prior's centre if that prior is under
    half as wide as the parameter's error.
    """
    widening, sharp = Widening.of(best, is_ratio), {}
    for column, prior in priors.items():
        if prior.gaussian:
            (middle, width), fitted = prior.gaussian, best.parameters.get(prior.name)
            if not (fitted and width / prior.unit >= fitted.error / 2):
                sharp[prior.name] = float(np.mean(widening.narrowed(column, middle)) / prior.unit)
    try:
        refit = fit(best.histogram, best.model, fix={**fix, **sharp}, stages=best.stages) if sharp else None
    except InputError:
        refit = None  # The model may not allow a prior's centre; the warm-up then has further to go.
    if refit is None or not refit.valid:
        return best, widening
    refitted = Widening.of(refit, is_ratio)
    if refitted.factor.gain > widening.factor.gain:
        # Priors shrink the formal error but not the systematic one, so the refit's larger stretch is used.
        # The bias, and the parameters that the refit fixed, keep the best fit's centre and stretch.
        kept = {Values._fields[column] for column in (BIAS, *map(column_of, sharp))}
        centre, factor = (
            new._replace(**{name: getattr(old, name) for name in kept})
            for new, old in zip(refitted, widening, strict=True)
        )
        widening = Widening(centre, factor)
    return refit, widening
