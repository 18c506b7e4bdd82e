"""One fit over several data sets, with chosen parameters shared.

`register_cic` is the chance Q that a stage of the gain register makes a charge. `cic_ratio` is Q over the
chance P that a stage doubles an electron, and `cic_per_flux` is the rise in Q/P for each electron of flux.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcic.diagnostics import first_error, warning
from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import CIC, FLUX, GAIN, PER_FLUX
from jaxcic.fitting.estimates import means_over_groups, summarise
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.judging import alternatives, verdict
from jaxcic.fitting.judging.multiplication import no_register_in_header
from jaxcic.fitting.problem import COLUMNS, DataSet, Problem, column_of, starting_points
from jaxcic.fitting.single import described, fit
from jaxcic.fitting.solving import Solution, best_of, solve
from jaxcic.formatting import p_equals
from jaxcic.params import DEFAULT_STAGES, check_model, check_stages
from jaxcic.results.fit_result import FitResult, Goodness, Maximum, fitted_histogram, fitted_point
from jaxcic.results.joint_result import JointResult, SharingTest
from jaxcic.significance import significant_p

Fix = Mapping[str, float]
# Over a range of flux below this, in e⁻, no known camera's `cic_ratio` (Q/P) changes by more than 0.005.
_RANGE_OF_LIGHT = 0.05


def fit_joint(
    data_sets: Sequence[Any],
    model: str = "exact",
    *,
    share: Iterable[str] = ("gain",),
    flux_per_frame: bool = False,
    fix: Fix | Sequence[Fix | None] | None = None,
    stages: int = DEFAULT_STAGES,
    e_per_dn: float | None = None,
    **options: Any,
) -> JointResult:
    """Fit several data sets at once, and test whether the shared parameters suit them all.

    Args:
        data_sets: Each is whatever `fit` takes.
        share: Parameters with one value for all the sets: any of the five in `Params`, or `cic_ratio`.
            Sets of different light that share register CIC share `cic_per_flux` too.
        flux_per_frame: Give every frame its own flux, for light that varies.
        fix: As in `fit`: one mapping for all the sets, or one for each.
        model, stages, e_per_dn, options: As in `fit`.
    """
    check_model(model)
    check_stages(stages)
    if not isinstance(data_sets, list | tuple) or not data_sets:
        raise InputError("data_sets must be a list, with an entry for each data set")
    names = list(dict.fromkeys([share] if isinstance(share, str) else share))
    columns = _shared_columns(names, flux_per_frame)
    fixes = [fix] * len(data_sets) if fix is None or isinstance(fix, Mapping) else list(fix)
    if len(fixes) != len(data_sets):
        raise InputError(f"fix has {len(fixes)} entries for {len(data_sets)} data sets")
    alone = [
        fit(data, model, fix=set_fix, stages=stages, e_per_dn=e_per_dn, **options)
        for data, set_fix in zip(data_sets, fixes, strict=True)
    ]
    sets = [_data_set(result, set_fix) for result, set_fix in zip(alone, fixes, strict=True)]
    _check_compatible(sets, columns)
    with jax.enable_x64(True):
        return _fit_together(sets, alone, tuple(names), columns, [FLUX] if flux_per_frame else [])


def _data_set(result: FitResult, fix: Fix | None) -> DataSet:
    hist = fitted_histogram(result)
    if cause := no_register_in_header(hist):
        raise InputError(f"{described(hist)}{cause.message}")
    return DataSet(hist, fixed_in_electrons(fix, result.model, hist.e_per_dn, result.stages))


def _shared_columns(names: Sequence[str], flux_per_frame: bool) -> set[int]:
    """Return the shared parameters' numbers, such as `GAIN`, after checking that they can be shared."""
    allowed = tuple(COLUMNS)
    for name in names:
        if name not in (*allowed, "gain_dn", "bias_dn", "read_noise_dn"):
            raise InputError(f"cannot share {name!r}: choose from {', '.join(allowed)}")
    columns = {column_of(name) for name in names}
    if "register_cic" in names and GAIN not in columns:
        raise InputError("register_cic can be shared only along with gain; across gains, share cic_ratio")
    if flux_per_frame and FLUX in columns:
        raise InputError("the flux cannot be both shared and fitted for each frame")
    return columns


def _check_compatible(sets: Sequence[DataSet], columns: set[int]) -> None:
    """Refuse sets whose units or fixed values disagree on a shared parameter."""
    factors = [each.histogram.e_per_dn for each in sets]
    if columns and None in factors and any(factors):
        unknown = sets[factors.index(None)].histogram
        raise InputError(
            f"{described(unknown)}e⁻/DN is unknown here but known for another set; give e_per_dn"
        )
    for column in columns:
        fixed = {item for each in sets for item in each.fixed.items() if column_of(item[0]) == column}
        # The shared entry is Q where Q is fixed above 0, and else Q/P. It cannot be both.
        holds_rate = column == CIC and any(name == "register_cic" and value for name, value in fixed)
        if len(fixed) > 1 or (holds_rate and not all("register_cic" in each.fixed for each in sets)):
            raise InputError(f"{min(fixed)[0]} is shared, so it must be fixed alike for every set")


def _fit_together(
    sets: list[DataSet],
    alone: list[FitResult],
    names: tuple[str, ...],
    columns: set[int],
    per_group: list[int],
) -> JointResult:
    """Return the joint fit, started from each set's fit `alone`.

    `columns` numbers the shared parameters `names`, and `per_group` those that are fitted for each frame.
    """
    model, stages = alone[0].model, alone[0].stages
    points = [
        fitted_point(result) if result.valid else Maximum(next(starting_points(data, model, stages)))
        for data, result in zip(sets, alone, strict=True)
    ]
    # One Q/P cannot hold for sets of different light unless it may grow with the light.
    fluxes = np.concatenate([np.ravel(point.params.flux) for point in points])
    if CIC in columns and model == "exact" and np.ptp(fluxes) > _RANGE_OF_LIGHT:
        columns = columns | {PER_FLUX}
    problem = Problem(sets, model, stages, columns, per_group)
    solution = solve(problem, problem.vector(_at_common_gain(points, alone, columns)))
    apart = []  # Each set by itself, from its own maximum and from the joint one, for the test of sharing.
    for number, (data, point) in enumerate(zip(sets, points, strict=True)):
        single_set = Problem([data], model, stages, (), per_group)
        starts = single_set.vector([point]), single_set.vector([problem.maximum(solution.x, number)])
        apart.append(best_of([solve(single_set, start) for start in starts]))
    test = _likelihood_ratio_test(solution, apart)

    results = [
        replace(summarise(replace(solution, number=n)), provenance=each.provenance)
        for n, each in enumerate(alone)
    ]
    # One set that shows multiplication is enough to measure a shared gain.
    has_gain = [np.isfinite(each.parameters["gain_dn"].value) for each in alone]
    results = [
        verdict.assessed(result) if measured or (GAIN in columns and any(has_gain)) else single
        for result, single, measured in zip(results, alone, has_gain, strict=True)
    ]
    # A set that was refused alone for too long a tail stays refused, unless the joint model fits it.
    for number, single in enumerate(alone):
        cause = first_error(single.diagnostics)
        if cause and cause.code == "long_tail" and results[number].goodness.rejected:
            results[number] = verdict.refused(results[number], cause)
    separate = tuple(verdict.without_unmeasured(summarise(each)) for each in apart)
    if significant_p(test.p_value):
        results = [alternatives.with_separate_fit(*pair) for pair in zip(results, separate, strict=True)]
    flux_weights = np.column_stack([means_over_groups(problem, n)[:, FLUX] for n in range(len(sets))])
    flux_covariance = flux_weights.T @ solution.covariance.times(flux_weights)
    diagnostics = [
        replace(each, message=f"set {number}: {each.message}", values=each.values | {"set": number})
        for number, result in enumerate(results, 1)
        for each in result.diagnostics
    ]
    if significant_p(test.p_value):
        rejected = any(result.goodness.rejected for result in results)
        caveat = ", though a rejected fit can cause that too" if rejected else ""
        message = f"the sets disagree on {', '.join(names)} ({p_equals(test.p_value)}){caveat}"
        diagnostics.insert(0, warning("sets_disagree", message, p_value=test.p_value))
    return JointResult(tuple(results), separate, names, test, flux_covariance, tuple(diagnostics))


def _at_common_gain(points: list[Maximum], alone: list[FitResult], columns: set[int]) -> list[Maximum]:
    """Return the points moved to the best-measured gain, each keeping its mean signal."""
    if GAIN not in columns:
        return points
    errors = [each.parameters["gain_dn"].error if each.valid else np.inf for each in alone]
    gain = points[int(np.argmin(errors))].params.gain
    return [
        each._replace(params=each.params._replace(gain=gain, flux=each.params.flux * each.params.gain / gain))
        for each in points
    ]


def _likelihood_ratio_test(solution: Solution, apart: list[Solution]) -> SharingTest:
    statistic = max(2 * (sum(each.value for each in apart) - solution.value), 0.0)
    dof = int(sum(each.problem.free.sum() for each in apart) - solution.problem.free.sum())
    testable = dof > 0 and solution.converged and all(each.converged for each in apart)
    return SharingTest(statistic, dof, Goodness.of(statistic, dof).p_value if testable else np.nan)
