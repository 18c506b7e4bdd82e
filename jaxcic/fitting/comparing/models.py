"""Compare the models on the same pixels, and test for register CIC.

That is clock-induced charge made inside the gain register, with a chance Q in each stage. A family is one
model's fits: with Q free or 0, and with the read-out (bias and read noise) free or fixed by the user. A fit
has `levels` (of brightness) if its light is uneven.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.errors import InputError
from jaxcic.fitting.comparing.nested import (
    READOUT,
    Family,
    Variant,
    fit_variants,
    has_gain,
    shows_multiplication,
    variants,
)
from jaxcic.fitting.comparing.profiles import check_level, profiles
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.judging.advice import without_symmetry_warnings
from jaxcic.fitting.single import as_histogram, described, fit, naming_files
from jaxcic.histogram.guesses import LIT_FLUX
from jaxcic.histogram.public import Histogram
from jaxcic.params import DEFAULT_STAGES, MODELS, check_model, check_stages
from jaxcic.results.comparison import ComparedFit, Comparison, RatioTest
from jaxcic.results.fit_result import FitResult, Goodness, fitted_histogram, fitted_point
from jaxcic.results.interval import Interval

# Differences in AIC below this are commonly taken not to rule a model out.
_AIC_MARGIN = 10.0
# A test of Q with a p-value below this is likely to be quoted, so it is warned of if the model is rejected.
_QUOTABLE_P = 0.05


def compare(
    data: Any,
    *,
    fix: Mapping[str, float] | None = None,
    stages: int = DEFAULT_STAGES,
    e_per_dn: float | None = None,
    models: Sequence[str] = MODELS,
    level: float | None = 0.95,
    **options: Any,
) -> Comparison:
    """Fit each model with and without register CIC, test the one against the other, and profile the best fit.

    Args:
        data, stages, e_per_dn, options: As in `fit`.
        fix: As in `fit`, except that register CIC cannot be fixed. A gain or flux is held in every fit. A
            bias or read noise adds the "read noise fixed" fits of Ludwick (2025), beside the free ones.
        models: Some of "exact", "paper" and "standard", as in `fit`. Without e⁻/DN, "paper" is left out.
        level: The confidence level of the intervals, or None to leave them out.
    """
    fix, chosen = dict(fix or {}), _checked_models(models)
    check_stages(stages)
    if level is not None:
        check_level(level)
    if fix.keys() & {"register_cic", "cic_ratio", "cic_per_flux"}:
        raise InputError(
            "compare fits register CIC both free and at 0, so it cannot be fixed; use fit for that"
        )
    hist, warnings = as_histogram(data, e_per_dn, **options), []
    if hist.e_per_dn is None and "paper" in chosen and len(chosen) > 1:
        chosen.remove("paper")
        warnings.append(_left_out("paper", "it depends on e⁻/DN. Give e_per_dn (--e-per-dn)"))

    first_fit = _first_fit_with_gain(hist, chosen[0], fix, int(stages), data)
    if not has_gain(first_fit):
        readout_fixed = any(name in READOUT for name in fix)
        only = ComparedFit.of(first_fit, "read noise alone", readout_fixed)
        untested = tuple(RatioTest.of(model, np.nan) for model in chosen if model != "standard")
        return Comparison((only,), untested, only, {}, (), (*first_fit.diagnostics, *warnings))

    no_empty_pixels = np.min(fitted_point(first_fit).params.flux) > LIT_FLUX
    if first_fit.levels and first_fit.model == "exact" and "paper" in chosen:
        chosen.remove("paper")
        warnings.append(_left_out("paper", "it has no term for the variance of the light within a level"))
    if no_empty_pixels and first_fit.model == "exact" and "paper" in chosen:
        chosen.remove("paper")
        reason = (
            "with no zero-electron peak its Q leaves no mark, and its free fits take minutes. "
            "Use fit with --model paper, and fix the bias and the read noise"
        )
        warnings.append(_left_out("paper", reason))
    families = _families(first_fit, chosen, fix, warnings)
    fits = [(variant, each) for family in families.values() for variant, each in family.items()]
    tests = [_test(families[each.model], variant, warnings) for variant, each in fits if variant.without_cic]
    with_cic = [each for variant, each in fits if not variant.without_cic]
    # Without a zero-electron peak, Q cannot be told from the flux, and only fits that hold it can be valid.
    valid = [each for _, each in fits if no_empty_pixels and each.valid]
    best = _best(valid or list(filter(shows_multiplication, with_cic)) or with_cic)
    has_intervals = best.valid or not no_empty_pixels
    intervals = _profile_intervals(best, level, warnings) if level is not None and has_intervals else {}
    warnings += _readout_disagrees(families[best.model])
    diagnostics = without_symmetry_warnings(best.diagnostics) if intervals else best.diagnostics
    notes, results = _notes(best, list(families), fix), tuple(each for _, each in fits)
    return Comparison(results, tuple(tests), best, intervals, notes, (*diagnostics, *warnings))


def _left_out(model: str, reason: str) -> Diagnostic:
    return warning("model_left_out", f"the {model} model is left out: {reason}", model=model)


def _checked_models(models: Sequence[str]) -> list[str]:
    asked = [models] if isinstance(models, str) else list(models)
    for model in asked:
        check_model(model)
    if not asked:
        raise InputError(f"models must name at least one of {', '.join(MODELS)}")
    return [model for model in MODELS if model in asked]


def _first_fit_with_gain(
    hist: Histogram, model: str, fix: Mapping[str, float], stages: int, given: Any
) -> FitResult:
    """Return the least constrained fit that finds a gain. All other fits use the same bins as it does."""
    with naming_files(hist):
        fixed_in_electrons(fix, model, hist.e_per_dn, stages)
    # Try the read-out free, and then fixed. These are the standard model's variants, which do not fix Q.
    for variant in variants("standard", fix):
        asked = {"model": model, "stages": stages, "fix": variant.fix(fix)}
        # A result that was `given` in place of frames may be this very fit.
        same_pixels = isinstance(given, FitResult) and given.histogram is hist
        reusable = same_pixels and asked.items() <= given.provenance["options"].items()
        result = given if reusable else fit(hist, model, fix=variant.fix(fix), stages=stages)
        if has_gain(result):
            break
    return result


def _families(
    first_fit: FitResult, models: list[str], fix: Mapping[str, float], warnings: list[Diagnostic]
) -> dict[str, Family]:
    """Fit every model's variants. A model that cannot be computed is left out, and added to `warnings`."""
    hist, families = fitted_histogram(first_fit), {}
    for model in models:
        try:
            with jax.enable_x64(True):
                families[model] = fit_variants(hist, model, fix, first_fit.stages, first_fit)
        except InputError as error:
            if model == first_fit.model:
                raise InputError(f"{described(hist)}{error}") from error
            warnings.append(_left_out(model, str(error)))
    return families


def _test(family: Family, without_cic: Variant, warnings: list[Diagnostic]) -> RatioTest:
    """Return the likelihood-ratio test of a fit with Q = 0 against the same fit with Q free."""
    null, free = family[without_cic], family[without_cic._replace(without_cic=False)]
    model, readout_fixed = free.model, without_cic.readout_fixed
    if not (shows_multiplication(free) and free.converged and null.converged):
        cause = "a fit did not converge" if shows_multiplication(free) else "no multiplication is measurable"
        warnings.append(warning("no_test", f"there is no test of Q for {free.label}: {cause}", model=model))
        return RatioTest.of(model, np.nan, readout_fixed)
    point, statistic = fitted_point(free), 0.0
    if point.params.register_cic or point.cic_per_flux:
        statistic = 2 * (free.log_likelihood - null.log_likelihood)
    # In uneven light, register CIC has a second parameter, `cic_per_flux`, by which it grows with the flux.
    two_parameters = free.free_parameters - null.free_parameters > 1
    test = RatioTest.of(model, max(statistic, 0.0), readout_fixed, two_parameters)
    if free.goodness.rejected and test.p_value < _QUOTABLE_P:
        message = f"{free.label} is rejected even with Q free, so its test may be answering to another misfit"
        warnings.append(warning("test_under_misfit", message, model=model))
    return test


def _best(fits: list[ComparedFit]) -> ComparedFit:
    """Return the first fit that AIC does not rule out, in the order exact, paper, standard.

    Choosing Q = 0 wherever Q is not significant would give intervals that miss the true gain.
    """
    lowest = min(fits, key=lambda each: each.aic)
    chi2, dof, _ = lowest.goodness
    # Where χ² rejects even the fit of lowest AIC, differences in likelihood are inflated by χ²/dof.
    margin = _AIC_MARGIN * (chi2 / dof if lowest.goodness.rejected else 1.0)
    close = [each for each in fits if each.aic <= lowest.aic + margin]
    return next((each for each in close if each.model == close[0].model and each.valid), close[0])


def _profile_intervals(best: ComparedFit, level: float, warnings: list[Diagnostic]) -> dict[str, Interval]:
    names = [name for name, each in best.parameters.items() if np.isfinite(each.value) and not each.fixed]
    names = [name for name in names if not (best.levels and name == "flux")]  # Uneven light has no one flux.
    try:
        intervals = profiles(best, names, level)
    except InputError as error:
        warnings.append(warning("no_intervals", f"there are no profile intervals: {error}"))
        return {}
    for text in dict.fromkeys(text for each in intervals.values() for text in each.warnings):
        affected = [name for name, each in intervals.items() if text in each.warnings]
        message = f"{'each interval' if affected == names else ', '.join(affected)}: {text}"
        warnings.append(warning("approximate_interval", message, parameters=affected))
    return intervals


def _readout_disagrees(family: Family) -> list[Diagnostic]:
    """Return a warning if a likelihood-ratio test rejects the bias or read noise that the user fixed."""
    held = Variant(readout_fixed=True, without_cic=False)
    if held not in family:
        return []
    free, fixed = family[held._replace(readout_fixed=False)], family[held]
    statistic = 2 * (free.log_likelihood - fixed.log_likelihood)
    released = free.free_parameters - fixed.free_parameters
    if not (shows_multiplication(free) and Goodness.of(statistic, released).rejected):
        return []
    message = (
        f"the fixed bias or read noise disagrees with the pixels (statistic {statistic:.1f} for {released} "
        "parameters), and Q takes up the difference: trust the free fits"
    )
    return [warning("fixed_readout_disagrees", message, statistic=statistic)]


def _notes(best: ComparedFit, models: list[str], fix: Mapping[str, float]) -> tuple[str, ...]:
    hist = fitted_histogram(best)
    held = [f"{name} = {float(value):g}" for name, value in fix.items() if name in READOUT]
    notes = [
        f"Read-out fixed: {', '.join(held)}. The other fits set {'these' if len(held) > 1 else 'it'} free."
        if held
        else "Bias and read noise are free in every fit. Give them with --fix to add fits that hold them."
    ]
    if "paper" in models and "exact" in models:
        notes.append(
            "The paper model's Q is defined differently from the exact model's: they are not one number."
        )
    extras = [f"{hist.deferred:.1%} of deferred charge"] if hist.deferred else []
    if hist.signal_variance and not hist.levels:
        extras.append("uneven light")
    if extras and "exact" in models and len(models) > 1:
        notes.append(f"Only the exact model allows for the measured {' and '.join(extras)}.")
    return tuple(notes)
