"""Real science frames, fitted with no option but the shape of a headerless file."""

import numpy as np

import jaxcic
from experiments._common import REAL_SCENES, parser, real_data, write_table


def main() -> None:
    arguments = parser(__doc__).parse_args()
    if (folder := real_data()) is None:
        return
    rows: list[list[object]] = [["File", "gain_dn", "Slope", "Response", "Pixels used", "First warning"]]
    for name, read in list(REAL_SCENES.items())[: 1 if arguments.quick else None]:
        result = jaxcic.fit(folder / "scenes" / name, read=read)
        assert result.histogram is not None
        gain = result.parameters["gain_dn"] if result.valid else "not valid"
        levels, slope = result.histogram.levels, ""
        if levels is not None and len(levels.mean) > 1:
            slope = f"{np.polyfit(levels.mean, levels.noise, 1, w=1 / levels.noise_error)[0] / 2:.3g}"
        used = "" if result.share_used is None else f"{result.share_used:.0%}"
        rows.append(
            [name, gain, slope, f"{result.histogram.passed_on:+.0%}", used, (*result.warnings, "")[0]]
        )
        jaxcic.plot_fit(result, arguments.out / f"{name.replace('.', '_')}.png")
    write_table(arguments.out / "real_scenes.md", rows)


if __name__ == "__main__":
    main()
