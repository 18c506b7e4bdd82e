"""The gain through converters whose codes differ in width by 10 %, and through two real ones."""

from pathlib import Path

import numpy as np

import jaxcic
from experiments._common import parser, real_data, write_table
from experiments._scenes import multiplied

_PIXELS, _CODES, _E_PER_DN = 500_000, 2000, 10.0


def _fit(seed: int, periodic: bool, gain_dn: float, noise_dn: float) -> jaxcic.FitResult:
    rng = np.random.default_rng(seed)
    pattern = rng.standard_normal(int(rng.choice([4, 8, 16, 32])) if periodic else _CODES)
    widths = np.resize(1 + 0.1 * (pattern - pattern.mean()) / pattern.std(), _CODES)
    charge = multiplied(rng, np.full(_PIXELS, 0.1), gain_dn * _E_PER_DN, 0.01) / _E_PER_DN
    counts = np.bincount(np.cumsum(widths).searchsorted(charge + rng.normal(100.3, noise_dn, _PIXELS)))
    return jaxcic.fit(jaxcic.Histogram.from_counts(np.arange(len(counts)), counts, _E_PER_DN))


def _real(folder: Path) -> list[list[object]]:
    rows: list[list[object]] = [["Data", "gain_dn", "Formal error", "χ²/dof", "Summed", "Codes"]]
    for name, read in (("scenes/speckle.dat", {"raw_shape": (512, 512)}), ("tapqir/offset.csv", {})):
        result = jaxcic.fit(folder / name, read=read)
        gain, tests = result.parameters["gain_dn"], (result.goodness, result.checks.get("summed"))
        ratios = [f"{test.chi2 / test.dof:.2f}" if test else "" for test in tests]
        rows.append([name, gain, f"{gain.formal_error:.2g}", *ratios, result.findings[-1].message])
    return rows


def main() -> None:
    arguments = parser(__doc__).parse_args()
    trials = 2 if arguments.quick else 50
    rows: list[list[object]] = [
        ["Widths", "gain_dn, read noise", "Valid", "Rejected", "Bias, %", "Error, %", "Within 2 errors"]
    ]
    for periodic in (True, False):
        for gain_dn, noise_dn in ((50, 3.0), (10, 1.5))[: 1 if arguments.quick else 2]:
            results = [_fit(1000 + seed, periodic, gain_dn, noise_dn) for seed in range(trials)]
            gains = [each.parameters["gain_dn"] for each in results if each.valid]
            miss, error = (
                100 * np.array([(each.value / gain_dn - 1, each.error / gain_dn) for each in gains]).T
            )
            counts = f"{len(gains)} of {trials}", sum(each.goodness.rejected for each in results)
            bias = f"{miss.mean():+.2f} ± {miss.std(ddof=1) / np.sqrt(len(miss)):.2f}"
            kind = "periodic" if periodic else "random"
            rows.append(
                [
                    kind,
                    f"{gain_dn}, {noise_dn}",
                    *counts,
                    bias,
                    f"{np.median(error):.1f}",
                    np.sum(np.abs(miss) < 2 * error),
                ]
            )
    write_table(arguments.out / "converter.md", rows)
    if not arguments.quick and (folder := real_data()) is not None:
        write_table(arguments.out / "converter_real.md", _real(folder))


if __name__ == "__main__":
    main()
