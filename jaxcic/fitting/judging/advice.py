"""What the user of a valid fit should be warned of."""

from collections.abc import Iterable

from jaxcic.results.fit_result import FitResult, working_e_per_dn

_USE_INTERVALS = "use a profile interval (jaxcic compare) or a posterior (jaxcic sample)"


def misfit(result: FitResult) -> list[str]:
    """A warning where a test fails, but the wider errors still hold."""
    gain, (chi2, dof, _) = result.parameters["gain_dn"], result.goodness
    widened = (
        f"the gain's error was widened {gain.error / gain.formal_error:.2g} times"
        if gain.formal_error
        else "the errors allow"
    )
    if result.goodness.rejected:
        worst = max(
            [result.goodness, *(each for each in result.checks.values() if each.dof)],
            key=lambda each: each.chi2 / each.dof,
        )
        why = "Look at the residuals with --plot"
        if result.model != "exact":
            why = f"Likely cause: the {result.model} model's approximations (try the exact model)"
        return [
            f"the fit is rejected (χ²/dof = {chi2 / dof:.3g}, at worst {worst.chi2 / worst.dof:.3g}), "
            f"and {widened} for that. {why}"
        ]
    return [
        f"the gain differs between the {name} (χ² = {test.chi2:.0f} for {test.dof}), and {widened} for that"
        for name, test in result.checks.items()
        if name in ("levels", "halves") and test.rejected
    ]


def approximate_errors(result: FitResult) -> list[str]:
    """Where symmetric errors from the curvature do not hold, and where the unknown e⁻/DN matters."""
    gain, ratio, flux, noise = (
        result.parameters[name] for name in ("gain_dn", "cic_ratio", "flux", "read_noise_dn")
    )
    if result.levels:
        return []
    notes = []
    if not ratio.fixed and ratio.value < 3 * ratio.error:
        notes.append(
            f"register CIC is consistent with 0, where symmetric errors do not hold; {_USE_INTERVALS}"
        )
    elif not ratio.fixed and ratio.value > 1 - 3 * ratio.error:
        notes.append(
            f"register CIC is near its bound Q = P, where symmetric errors do not hold; {_USE_INTERVALS}"
        )
    if gain.error > 0.1 * gain.value or flux.error > 0.25 * flux.value:
        notes.append("gain or flux is too loosely measured for symmetric errors to hold")
    notes = [f"{text}; {_USE_INTERVALS}" for text in notes]
    if noise.at_bound:
        notes.append("the read noise is at the least that the models support, a quarter of a bin")
    if result.e_per_dn is None and result.model == "exact" and not gain.fixed and gain.value < 5:
        notes.append(
            f"at so low a gain the result depends on e⁻/DN, here assumed to be {working_e_per_dn(result):g}; "
            "give the camera's own with --e-per-dn"
        )
    return notes


def given_intervals(warnings: Iterable[str]) -> list[str]:
    """Without the doubts about symmetric errors, which a profile or a posterior settles."""
    return [text for text in warnings if not text.endswith(_USE_INTERVALS)]
