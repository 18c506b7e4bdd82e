"""Real science frames, fitted with no option but the shape of a headerless file."""

import jaxcic
from experiments._common import parser, real_data, write_table

_FILES: dict[str, dict[str, object]] = {
    "speckle.dat": {"raw_shape": (512, 512)},
    "night_sky.h5": {},
    "night_sky.DMCdata": {"raw_shape": (512, 512), "raw_after": 4},
    "five_spots.spe": {},
    "all_sky.fits": {},
    "molecules.tif": {},
    "no_multiplication.tif": {},
}


def main() -> None:
    arguments = parser(__doc__).parse_args()
    if (folder := real_data()) is None:
        return
    rows: list[list[object]] = [["File", "gain_dn", "Crosstalk", "First warning"]]
    for name, read in list(_FILES.items())[: 1 if arguments.quick else None]:
        result = jaxcic.fit(folder / "scenes" / name, read=read)
        assert result.histogram is not None
        gain = result.parameters["gain_dn"] if result.valid else "not valid"
        rows.append([name, gain, f"{result.histogram.crosstalk:+.0%}", (*result.warnings, "")[0]])
        jaxcic.plot_fit(result, arguments.out / f"{name.replace('.', '_')}.png")
    write_table(arguments.out / "real_scenes.md", rows)


if __name__ == "__main__":
    main()
