"""Joint fits of real frames: one camera for the iXon's darks and faint frames, and the LANL gain curve."""

from pathlib import Path

import numpy as np
import tifffile

import jaxcic
from experiments._common import parser, real_data, write_table
from jaxcic.results.fit_result import FitResult

LANL_E_PER_DN = 3.859


def lanl_fit(folder: Path, commanded: int) -> FitResult:
    """One lit stack, with the owners' bias map taken out and their read noise fixed."""
    stem = folder / "lanl" / f"{commanded}x-gain"
    bias, noise = (tifffile.imread(f"{stem}_no-signal_{name}.tif").astype(float) for name in ("S0", "sigma"))
    # The maps' deviation includes the converter's rounding, which the model adds itself.
    fix = {"bias_dn": bias.mean(), "read_noise_dn": np.sqrt(np.mean(noise**2) - 1 / 12), "register_cic": 0.0}
    return jaxcic.fit(f"{stem}.tif", e_per_dn=LANL_E_PER_DN, master_bias=bias, fix=fix)


def _mean_signal(folder: Path, commanded: int) -> float:
    stem = folder / "lanl" / f"{commanded}x-gain"
    return float(tifffile.imread(f"{stem}.tif").mean() - tifffile.imread(f"{stem}_no-signal_S0.tif").mean())


def main() -> None:
    arguments = parser(__doc__).parse_args()
    if (folder := real_data()) is None:
        return
    joint = jaxcic.fit_joint(
        [folder / "ixon897" / f"{name}.fits.gz" for name in ("darks", "faint")], share=["gain", "cic_ratio"]
    )
    fits = {"darks alone": joint.separate[0], "faint alone": joint.separate[1]}
    fits |= {"darks, one camera": joint.fits[0], "faint, one camera": joint.fits[1]}
    names = ("gain_dn", "flux", "cic_ratio", "cic_per_flux")
    rows: list[list[object]] = [["fit", *names, "χ²/dof"]]
    for label, each in fits.items():
        rows.append(
            [
                label,
                *(each.parameters.get(name, "") for name in names),
                f"{each.goodness.chi2:.0f}/{each.goodness.dof}",
            ]
        )
    title = f"One camera against two: statistic {joint.test.statistic:.2f}, p = {joint.test.p_value:.2g}"
    write_table(arguments.out / "ixon_joint.md", rows, title)

    settings = [5, 300] if arguments.quick else [5, 25, 100, 300]
    curve = jaxcic.gain_curve([lanl_fit(folder, setting) for setting in settings], settings)
    rows = [["commanded", "fitted gain", "signal ratio", "difference"]]
    for setting, gain in zip(settings, curve.measured, strict=True):
        ratio = _mean_signal(folder, setting) / _mean_signal(folder, 1)
        rows.append([setting, gain, f"{ratio:.4g}", f"{gain.value / ratio - 1:+.1%}"])
    write_table(arguments.out / "lanl_gain_curve.md", rows, curve.table().splitlines()[-1])
    jaxcic.plot_gain_curve(curve, arguments.out / "gain_curve.png")


if __name__ == "__main__":
    main()
