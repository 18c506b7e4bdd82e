"""Hot stages: detection, location, the bias of a uniform fit, and false alarms."""

import numpy as np

import jaxcic
from experiments._common import REFERENCE, REFERENCE_E_PER_DN, parser, write_table
from jaxcic.params import Params, stage_probability
from jaxcic.results.hot_stage_result import HotStageSearch

# A lower gain than the reference's simulates sooner, and the null distribution needs many frames.
_NULL_CAMERAS = {
    "Q/P = 0.02": Params(bias=0.0, read_noise=30.0, register_cic=2e-4, gain=500.0, flux=0.02),
    "Q = 0": Params(bias=0.0, read_noise=30.0, register_cic=0.0, gain=500.0, flux=0.02),
}


def rate_for_share(camera: Params, stage: int, share: float) -> float:
    """The rate at which one stage carries this share of the mean charge that the register makes."""
    probability = stage_probability(camera.gain, 604)
    uniform = camera.register_cic * (1 + probability) * (camera.gain - 1) / probability
    return float(share / (1 - share) * uniform / (1 + probability) ** (605 - stage))


def _search(
    camera: Params, side: int, seed: int, hot: dict[int, float] | None, significance: float
) -> HotStageSearch:
    frame = jaxcic.simulate(camera, (side, side), e_per_dn=REFERENCE_E_PER_DN, seed=seed, hot_stages=hot)
    return jaxcic.find_hot_stages(frame, most=1, significance=significance, e_per_dn=REFERENCE_E_PER_DN)


def _power(stage: int, share: float, frames: int, side: int) -> list[object]:
    rate = rate_for_share(REFERENCE, stage, share)
    searches = [_search(REFERENCE, side, 1000 * stage + seed, {stage: rate}, 0.01) for seed in range(frames)]
    found = [each.found[0].stage for each in searches if each.found]
    within = sum(abs(each.value - stage) < 2 * each.error for each in found)
    uniform = np.mean([each.uniform.params.gain for each in searches]) / REFERENCE.gain - 1
    return [
        *(stage, f"{100 * share:g}%", f"{rate:.2g}", f"{len(found)}/{frames}"),
        f"±{np.median([each.error for each in found]):.2g}" if found else "",
        f"{within}/{len(found)}" if found else "",
        f"{uniform:+.1%}",
        f"{np.mean([each.parameters['gain'].value for each in searches]) / REFERENCE.gain - 1:+.1%}",
    ]


def main() -> None:
    arguments = parser(__doc__).parse_args()
    frames, nulls = (1, 4) if arguments.quick else (10, 500)
    cases = [
        (10, 0.5),
        (40, 0.5),
        (100, 0.5),
        (100, 0.1),
        (100, 0.03),
        (200, 0.1),
        (200, 0.01),
        (300, 0.01),
        (450, 0.003),
    ]
    rows: list[list[object]] = [
        [
            "stage",
            "share",
            "rate",
            "found",
            "position error",
            "within 2σ",
            "gain, uniform fit",
            "gain, after the search",
        ]
    ]
    rows += [
        _power(*case, frames, 256 if arguments.quick else 1024)
        for case in (cases[2:3] if arguments.quick else cases)
    ]
    write_table(arguments.out / "hot_stages.md", rows, "Hot stages in the reference camera")

    levels = (0.2, 0.05, 0.01)
    rows = [["uniform register", *(f"p < {level}" for level in levels)]]
    for name, camera in _NULL_CAMERAS.items():
        p_values = np.array(
            [_search(camera, 512, seed, None, 1e-300).tests[0].p_value for seed in range(nulls)]
        )
        rows.append([name, *(f"{np.mean(p_values < level):.1%}" for level in levels)])
    rows.append(["sampling error", *(f"±{np.sqrt(level * (1 - level) / nulls):.1%}" for level in levels)])
    write_table(
        arguments.out / "hot_stage_false_alarms.md", rows, f"False alarms in {nulls} frames of 512×512"
    )


if __name__ == "__main__":
    main()
