"""The gain from random scenes, cameras and defects: how often it is valid, how close, and how honest."""

import json
import time
from typing import Any

import numpy as np
from tqdm import tqdm

import jaxcic
from experiments._common import parser, write_table
from experiments._scenes import KINDS, Case, draw_case
from jaxcic.results.fit_result import Estimate

# Cases below this seed were open to view while the method was tuned.
FIRST_SEED = 700_000


def slope_gain(frames: np.ndarray) -> float:
    """The usual estimate: half the slope of variance against mean, from differences of frames or pixels."""
    values = frames.astype(float)
    first, second = (values[:-1], values[1:]) if len(values) > 1 else (values[:, :, :-1], values[:, :, 1:])
    mean, variance = (first + second) / 2, (first - second) ** 2 / 2
    if len(values) > 1:
        mean, variance = mean.mean(axis=0), variance.mean(axis=0)
    height = min(mean.shape[-2], 8)
    rows, columns = mean.shape[-2] // height, mean.shape[-1] // 8
    mean, variance = (
        each[..., : height * rows, : 8 * columns].reshape(rows, height, columns, 8).mean(axis=(1, 3)).ravel()
        for each in (mean, variance)
    )
    return float(np.polyfit(mean, variance, 1, w=1 / mean.clip(1))[0] / 2)


def background_error(case: Case) -> float:
    """About the relative error of a gain from the background alone, were its light known to be smooth."""
    assert case.gain_dn is not None
    flux, depth = case.background, 4 * case.noise_dn / case.gain_dn
    if flux.mean() < 3:
        # Register charge shares the tail, which costs darks a factor of two or three.
        return float(2.5 / np.sqrt(np.sum(1 - np.exp(-flux)) * np.exp(-depth)))
    return float(np.sqrt(2 / flux.size) / max(np.log(flux).std(), 1e-9))


def trial(seed: int) -> dict[str, Any]:
    case, started = draw_case(seed), time.perf_counter()
    try:
        result = jaxcic.fit(case.frames, e_per_dn=case.e_per_dn)
        valid, gain, warnings = bool(result.valid), result.parameters["gain_dn"], result.warnings
        assert result.histogram is not None
        found = result.histogram.passed_on
    except jaxcic.InputError as error:
        # As for frames that are saturated throughout.
        valid, gain, warnings = False, Estimate(np.nan, np.nan), (str(error),)
        found = 0.0
    truth = case.gain_dn or np.nan
    return {
        "seed": seed,
        "kind": case.kind,
        "shape": case.frames.shape,
        "defects": case.defects,
        "response": case.response,
        "found_response": found,
        "valid": valid,
        "miss": gain.value / truth - 1,
        "error": gain.error / truth,
        "measurable": case.gain_dn is not None and background_error(case) < 0.03,
        "slope_miss": slope_gain(case.frames) / truth - 1,
        "seconds": time.perf_counter() - started,
        "warnings": warnings,
    }


def summary(name: str, trials: list[dict[str, Any]]) -> list[object]:
    valid = [each for each in trials if each["valid"]]
    measurable = [each for each in trials if each["measurable"]]
    # A gain from frames that have none is a miss.
    sigmas = np.nan_to_num([abs(each["miss"]) / each["error"] for each in valid], nan=np.inf)

    def percent(values: Any, average: Any = np.median) -> str:
        return f"{100 * average(np.abs(values)):.1f}" if len(values) and not np.isnan(values).any() else "–"

    good = [each for each in measurable if each["valid"]]
    return [
        *(name, len(trials), len(valid), int(np.sum(sigmas > 3)), percent(1.0 * (sigmas < 1.96), np.mean)),
        f"{len(good)} of {len(measurable)}",
        *(percent([each[key] for each in good]) for key in ("error", "miss", "slope_miss")),
    ]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--cases", type=int, default=960)
    options.add_argument("--first-seed", type=int, default=FIRST_SEED)
    arguments = options.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + (3 if arguments.quick else arguments.cases))
    trials = []
    with (arguments.out / "scenes.jsonl").open("w", buffering=1) as log:
        for seed in tqdm(seeds, leave=False, disable=None):
            trials.append(trial(seed))
            print(json.dumps(trials[-1]), file=log)
    heading = [
        "Scene",
        "Cases",
        "Valid",
        "Over 3 errors off",
        "95 % interval covers, %",
        "Valid where measurable",
    ]
    heading += ["Median quoted error, %", "Median miss, %", "Slope's median miss, %"]
    rows = [
        summary(kind, [each for each in trials if each["kind"] == kind])
        for kind in (*KINDS, "no multiplication")
    ]
    plain = [each for each in trials if not each["response"]]
    rows += [summary("with a response", [each for each in trials if each["response"]])]
    rows += [summary("without one", plain), summary("all", trials)]
    write_table(arguments.out / "scenes.md", [heading, *rows])
    false = sum(bool(each["found_response"]) for each in plain)
    print(f"A response was found in {false} of the {len(plain)} cases that have none.")
    print(f"The longest case took {max(each['seconds'] for each in trials):.0f} s.")


if __name__ == "__main__":
    main()
