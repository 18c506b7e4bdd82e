"""Do the errors of `jaxcic.fit` cover the truth, and does the test of Q = 0 reject at its stated rate?"""

from collections import Counter
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from experiments._common import parser, write_table
from experiments._trials import FAINT_LIGHT, HIGH_GAIN, LOW_GAIN, Camera, expected_percent, percent
from jaxcic.fitting.comparing.models import compare
from jaxcic.fitting.single import fit
from jaxcic.report.figures import new_figure, save_figure
from jaxcic.results.fit_result import UNITS

LEVELS = (0.68, 0.95)
ALPHAS = (0.1, 0.05, 0.01)
# The other three are these in another unit, and cover exactly as they do.
NAMES = [name for name in UNITS if not name.endswith("_dn")]


def pulls(camera: Camera, trials: int, options: dict[str, Any]) -> tuple[np.ndarray, Counter[str]]:
    """(estimate − truth)/error, of shape (trials, names), and how often each kind of alarm was raised."""
    rows, alarms = [], Counter[str]()
    for frames in camera.frames(trials):
        result = fit(frames, e_per_dn=camera.e_per_dn, **options)
        estimates = result.parameters
        rows.append([(estimates[name].value - camera.truth(name)) / estimates[name].error for name in NAMES])
        alarms.update({each.kind for each in result.findings})
        alarms.update(["not valid"] * (not result.valid) + ["warned"] * bool(result.warnings))
        alarms.update(["fit rejected"] * result.goodness.rejected)
    return np.array(rows), alarms


def coverage(cameras: list[Camera], trials: int, options: dict[str, Any], out: Path) -> None:
    rows = [["camera", "parameter", "68 %", "95 %", "mean pull", "spread of pulls"]]
    nominal = [expected_percent(level, trials) for level in LEVELS]
    rows.append(["expected", "", *nominal, f"0 ± {trials**-0.5:.2f}", f"1 ± {(2 * trials) ** -0.5:.2f}"])
    raised = [["camera", "findings and warnings"]]
    for camera in cameras:
        found, alarms = pulls(camera, trials, options)
        for name, pull in zip(NAMES, found.T, strict=True):
            covered = [percent(np.abs(pull) < NormalDist().inv_cdf((1 + level) / 2)) for level in LEVELS]
            rows.append([camera.name, f"`{name}`", *covered, f"{pull.mean():+.2f}", f"{pull.std():.2f}"])
        raised.append([camera.name, ", ".join(f"{kind}: {n}" for kind, n in alarms.items()) or "none"])
    write_table(out / "coverage.md", rows, f"Coverage of estimate ± error, per cent of {trials} trials")
    write_table(out / "coverage_alarms.md", raised, "Alarms on those frames, which have no defect")


def false_detections(cameras: list[Camera], trials: int, options: dict[str, Any], out: Path) -> None:
    rows = [["camera", "statistic = 0", *(f"p < {alpha}" for alpha in ALPHAS), "plain p < 0.05"]]
    rows.append(["expected", *(expected_percent(rate, trials) for rate in (0.5, *ALPHAS, 0.025))])
    figure = new_figure(5, 3.6)
    axes = figure.subplots()
    for camera in cameras:
        tests = [
            compare(frames, e_per_dn=camera.e_per_dn, models=["exact"], level=None, **options).tests[0]
            for frames in camera.without_cic().frames(trials)
        ]
        p_values, plain = np.array([(test.p_value, test.plain_p_value) for test in tests]).T
        rejected = [percent(p_values < alpha) for alpha in ALPHAS]
        rows.append([camera.name, percent(p_values == 1), *rejected, percent(plain < 0.05)])
        axes.step(np.sort(p_values), np.arange(1, trials + 1) / trials, where="post", label=camera.name)
    stated = np.geomspace(1e-3, 0.5, 100)
    spread = 2 * np.sqrt(stated * (1 - stated) / trials)
    axes.fill_between(stated, stated - spread, stated + spread, color="0.88", label="stated rate ± 2σ")
    axes.set(xscale="log", yscale="log", xlim=(2e-3, 0.5), ylim=(1e-3, 0.7))
    axes.set(xlabel="threshold on the p-value", ylabel="fraction of trials below it, at Q = 0")
    axes.legend(frameon=False, fontsize="small")
    save_figure(figure, out / "false_detections.png")
    write_table(out / "false_detections.md", rows, f"The test of Q when Q = 0, per cent of {trials} trials")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--trials", type=int, default=500)
    arguments.add_argument("--no-clean", action="store_true", help="look for no defects")
    args = arguments.parse_args()
    cameras, trials = ([LOW_GAIN], 8) if args.quick else ([HIGH_GAIN, LOW_GAIN, FAINT_LIGHT], args.trials)
    options = {"clean": False} if args.no_clean else {}
    coverage(cameras, trials, options, args.out)
    false_detections([camera for camera in cameras if camera is not FAINT_LIGHT], trials, options, args.out)


if __name__ == "__main__":
    main()
