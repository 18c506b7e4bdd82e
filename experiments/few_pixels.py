"""Where symmetric errors fail (one row, or Q near 0): does the fit warn, and does the profile cover?"""

from statistics import NormalDist

import numpy as np

from experiments._common import parser, write_table
from experiments._trials import LOW_GAIN, ROW, Camera, expected_percent, percent
from jaxcic.errors import InputError
from jaxcic.fitting.comparing.profiles import profile
from jaxcic.fitting.single import fit
from jaxcic.results.fit_result import FitResult

NAMES = ("gain", "flux", "register_cic")
LEVELS = (0.68, 0.95)


def _with_cic(camera: Camera, rate: float, first_seed: int) -> Camera:
    params = camera.params.replace(register_cic=rate)
    return camera._replace(name=f"{camera.name}, Q = {rate:g}", params=params, first_seed=first_seed)


CAMERAS = [
    _with_cic(LOW_GAIN._replace(shape=(4, 128, 128)), 1e-5, 500_000),
    _with_cic(ROW, 2e-4, 600_000),
    _with_cic(ROW, 2e-5, 700_000),
]


def covers(result: FitResult, name: str, truth: float, level: float) -> tuple[bool, bool]:
    """Whether the symmetric and the profile interval hold the truth. Having no interval counts as a miss."""
    estimate = result.parameters[name]
    symmetric = abs(estimate.value - truth) < NormalDist().inv_cdf((1 + level) / 2) * estimate.error
    try:
        return symmetric, truth in profile(result, name, level)
    except InputError:
        return symmetric, False


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--trials", type=int, default=300)
    args = arguments.parse_args()
    cameras, trials = (CAMERAS[:1], 5) if args.quick else (CAMERAS, args.trials)
    kinds = [f"{kind} {100 * level:g} %" for level in LEVELS for kind in ("symmetric", "profile")]
    rows = [["data", "parameter", *kinds]]
    rows.append(["expected", "", *(expected_percent(level, trials) for level in LEVELS for _ in range(2))])
    verdicts = [["data", "not valid", "valid, with a warning about the errors", "no such warning"]]
    for camera in cameras:
        results = [fit(frames, e_per_dn=camera.e_per_dn) for frames in camera.frames(trials)]
        for name in NAMES:
            truth = camera.truth(name)
            hits = np.array([[covers(each, name, truth, level) for level in LEVELS] for each in results])
            rows.append([camera.name, f"`{name}`", *map(percent, hits.reshape(trials, -1).T)])
        valid = np.array([each.valid for each in results])
        warned = np.array(["asymmetric_errors" in (it.code for it in each.diagnostics) for each in results])
        verdicts.append([camera.name, percent(~valid), percent(valid & warned), percent(valid & ~warned)])
    write_table(args.out / "few_pixels.md", rows, f"Coverage, per cent of {trials} trials")
    write_table(args.out / "few_pixels_warnings.md", verdicts, "What the fit says, per cent of the trials")


if __name__ == "__main__":
    main()
