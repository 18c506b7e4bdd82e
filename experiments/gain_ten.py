"""The paper's check at a gain of 10: Q must not be significant when there is none."""

import numpy as np

from experiments._common import REFERENCE, REFERENCE_E_PER_DN, parser, write_table
from experiments._trials import Camera, expected_percent, percent
from jaxcic.fitting.comparing.models import compare
from jaxcic.params import Params

GAIN = 10.0
# Under the paper's read noise a gain of 10 cannot be measured on darks, so it is held.
NOISY = Camera(
    "σ = 110, gain held",
    REFERENCE.replace(gain=GAIN, register_cic=0.0),
    REFERENCE_E_PER_DN,
    (1024, 1024),
    800_000,
)
QUIET = Camera("σ = 4, gain free", Params(400.0, 4.0, 0.0, GAIN, 0.05), 2.0, (512, 512), 900_000)
CASES: tuple[tuple[Camera, dict[str, float]], ...] = ((QUIET, {}), (NOISY, {"gain": GAIN}))
MODELS = ("exact", "paper")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--trials", type=int, default=60)
    args = arguments.parse_args()
    cases, trials = (CASES[:1], 3) if args.quick else (CASES, args.trials)
    rows = [["camera", "model", "median Q", "largest statistic", "no test", "p < 0.05", "statistic > 10.83"]]
    rows.append(["expected", "", "", "", "", expected_percent(0.05, trials), "0.05"])
    for camera, fix in cases:
        comparisons = [
            compare(frame, e_per_dn=camera.e_per_dn, fix=fix, models=MODELS, level=None)
            for frame in camera.frames(trials)
        ]
        for model in MODELS:
            tests = [test for each in comparisons for test in each.tests if test.model == model]
            statistics, p_values = np.array([(test.statistic, test.p_value) for test in tests]).T
            rates = [
                one.params.register_cic for each in comparisons for one in each.fits if one.label == model
            ]
            summary = f"{np.nanmedian(rates):.2g}", f"{np.nanmax(statistics):.1f}"
            shares = map(percent, (np.isnan(statistics), p_values < 0.05, statistics > 10.83))
            rows.append([camera.name, f"`{model}`", *summary, *shares])
    write_table(args.out / "gain_ten.md", rows, f"Gain 10 and Q = 0, per cent of {trials} frames")


if __name__ == "__main__":
    main()
