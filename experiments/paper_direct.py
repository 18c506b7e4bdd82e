"""The paper's likelihood by its published formulas: a fit and a posterior of a frame drawn at its Fit 4."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxcic
from experiments._common import parser, write_table
from experiments.paper_fits import E_PER_DN, FIT_4, drawn_from_paper


def main() -> None:
    arguments = parser(__doc__).parse_args()
    hist = jaxcic.Histogram.from_frames(drawn_from_paper((64 if arguments.quick else 1024, 1024)), E_PER_DN)
    with jax.enable_x64(True):
        fast, direct = (
            np.hstack(jax.tree.leaves(jax.value_and_grad(each.near(FIT_4))(FIT_4)))
            for each in (jaxcic.Likelihood(hist, "paper", method=method) for method in ("fast", "direct"))
        )
    apart = np.abs(direct / fast - 1)
    title = f"The methods differ by {apart[0]:.0e} of the value and {apart[1:].max():.0e} of the gradient"
    calls: dict[str, Any] = {"fit, fast": jaxcic.fit, "fit, direct": partial(jaxcic.fit, method="direct")}
    if not arguments.quick:
        calls["posterior, direct"] = partial(jaxcic.sample, method="direct")
    rows = [["", *FIT_4._fields, "valid", "time"], ["truth", *(f"{each:g}" for each in FIT_4), "", ""]]
    for name, call in calls.items():
        start = time.perf_counter()
        result = call(hist, "paper")
        estimates = (str(result.parameters[each]) for each in FIT_4._fields)
        rows.append([name, *estimates, str(result.valid), f"{time.perf_counter() - start:.0f} s"])
    write_table(arguments.out / "paper_direct.md", rows, title)


if __name__ == "__main__":
    main()
