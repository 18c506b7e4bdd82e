"""All three models on real darks from an Andor iXon Ultra 897, with and without its deferred charge."""

from typing import Any

from experiments._common import parser, real_data, write_table
from jaxcic.fitting.comparing.models import compare
from jaxcic.readers.source import ReadOptions
from jaxcic.report.fit_plot import plot_fit

# The camera's factor was not recorded. The paper model needs one, and results in DN hardly depend on it.
E_PER_DN = 16.0
TREATMENTS: dict[str, dict[str, Any]] = {
    "default": {},
    "`--no-deferred-charge`": {"deferred_charge": False},
    "`--no-clean --range 190:339`": {"clean": False, "range": (190, 339)},
}


def main() -> None:
    args = parser(__doc__).parse_args()
    if (folder := real_data()) is None:
        return
    path, read = folder / "ixon897" / "darks.fits.gz", ReadOptions(frames=slice(2) if args.quick else None)
    treatments = {"default": {}} if args.quick else TREATMENTS
    comparisons = {
        name: compare(path, e_per_dn=E_PER_DN, read=read, level=None, **options)
        for name, options in treatments.items()
    }

    default = comparisons["default"]
    rows = [["fit", "gain, DN/e⁻", "flux", "Q", "ΔAIC", "χ²/dof"]]
    for each in default.fits:
        estimates = (str(each.parameters[name]) for name in ("gain_dn", "flux", "register_cic"))
        chi2, dof, _ = each.goodness
        rows.append([each.label, *estimates, f"{each.aic - default.best.aic:.0f}", f"{chi2:.0f}/{dof}"])
    write_table(args.out / "ixon.md", rows, f"{default.best.pixels:,} pixels")

    rows = [["options", "deferred charge", "`exact` gain, DN/e⁻", "`exact` statistic", "`paper` statistic"]]
    for name, comparison in comparisons.items():
        exact, statistics = comparison.fits[0], (f"{test.statistic:.1f}" for test in comparison.tests)
        rows.append([name, f"{100 * exact.deferred:.2g} %", str(exact.parameters["gain_dn"]), *statistics])
    write_table(args.out / "ixon_tests.md", rows, "Each model against itself at Q = 0")
    plot_fit(default.best, args.out / "ixon.png", others=default.rivals)


if __name__ == "__main__":
    main()
