"""Speed and memory, as ratios within one run: against np.bincount, against emccd-detect, and with more files.

Run it on a quiet machine. Times are medians by the clock on the wall, and first calls have no cache of
compiled code. The peer needs `pip install '.[benchmark]'`.
"""

import argparse
import os
import platform
import statistics
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from experiments._benchmark_parts import PEER_START
from experiments._benchmark_process import Usage, measure, run_python
from experiments._common import REFERENCE, parser, real_data, write_table

PARTS = ("fit", "gradient", "nuts", "ixon", "peer", "peer-fits", "startup", "scaling", "batching")
QUICK_PARTS = ("fit", "startup")
_IMPORTS = "import jax, optax, astropy.io.fits"
_PEER_FITS = {"EM_gain_fit_conv_rn": "standard", "EM_gain_fit_W": "paper"}

# What is measured, the two figures whose ratio it is, and the most that the ratio may be.
_TARGETS = (
    ("warm `exact` fit / floor (the aim is 3)", "fit", "floor", 10),
    ("warm `exact` fit / peer evaluation", "fit", "peer", 1 / 100),
    ("`paper` value and gradient / peer evaluation", "paper gradient", "peer", 1 / 1000),
    ("NUTS to 1000 effective draws / peer evaluation", "nuts", "peer", 1),
    ("second `jaxcic fit` / imports", "second fit", "imports", 2),
    ("`jaxcic --help` / imports", "help", "imports", 1 / 4),
    ("`campaign` peak memory, many / few files", "campaign memory many", "campaign memory few", 1.2),
    ("`campaign` time, many / few files", "campaign time many", "campaign time few", 11),
    ("joint `fit` peak memory, many / few files", "fit memory many", "fit memory few", 1.2),
    ("joint `fit` time, many / few files", "fit time many", "fit time few", 11),
)
_HEADINGS = {
    "calls": ["Call", "First", "Warm", "Floors", "Peak memory", "Notes"],
    "peer-fits": ["Fit", "Model", "Time", "Gain", "Notes"],
    "startup": ["Process", "Time"],
    "scaling": ["Command", "Files", "First run", "Its peak memory", "Second run", "Its peak memory"],
    "batching": [
        *(
            "Frame",
            "Campaign, a fit: 1 thread",
            "2 threads",
            "4 threads",
            "Kernel calls a fit",
            "Kernel in a loop",
        ),
        *("Kernel under vmap", "Most that vmap could save", "Compiling vmap"),
    ],
}


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def memory(usage: Usage) -> str:
    return f"{usage.mebibytes:.0f} MiB"


class Benchmark:
    """Each part adds rows to `tables`, and to `figures` what the targets compare."""

    def __init__(self, folder: Path, arguments: argparse.Namespace) -> None:
        self.folder, self.quick, self.cap = folder, arguments.quick, arguments.cap
        self.counts = arguments.files or ((2, 20) if self.quick else (100, 1000))
        self.side = 512 if self.quick else 1024
        self.models = ("exact",) if self.quick else ("exact", "paper", "standard")
        self.figures: dict[str, float] = {}
        self.tables: dict[str, list[list[object]]] = {name: [] for name in _HEADINGS}
        self._fits: dict[str, dict[str, Any]] = {}
        measure("frames", folder, 3 if self.quick else 16, self.side)

    def _add_call(self, name: str, found: dict[str, Any], notes: str = "") -> None:
        first = duration(found["first"]) if "first" in found else ""
        floors = f"{found['warm'] / found['floor']:.1f}" if "floor" in found else ""
        self.tables["calls"].append(
            [name, first, duration(found["warm"]), floors, memory(found["usage"]), notes]
        )

    def _add_fit(self, name: str, found: dict[str, Any]) -> None:
        notes = (
            f"floor {duration(found['floor'])}; histogram {duration(found['histogram'])}; slowest "
            f"{duration(found['slowest'])}; {found['compilations']} more compilations"
        )
        self._add_call(name, found, notes)

    def fit(self) -> None:
        for model in self.models:
            self._fits[model] = measure("fit", self.folder, model)
            self._add_fit(f"`{model}` fit of a new frame, pixels to errors", self._fits[model])
        self.figures |= {"fit": self._fits["exact"]["warm"], "floor": self._fits["exact"]["floor"]}

    def gradient(self) -> None:
        for model in ("paper", "exact"):
            found = measure("gradient", self.folder, model)
            self._add_call(f"`{model}` value and gradient", found)
            self.figures[f"{model} gradient"] = found["warm"]

    def nuts(self) -> None:
        found = measure("nuts", self.folder)
        self._add_call(
            "NUTS on `exact`, 1000 effective draws", found, f"least effective size {found['ess']:.0f}"
        )
        self.figures["nuts"] = found["warm"]

    def ixon(self) -> None:
        if (data := real_data()) is not None:
            found = measure("ixon", self.folder, data.resolve() / "ixon897" / "darks.fits.gz")
            self._add_fit("iXon darks, one 512² frame", found)
            joint = found["joint"] | {"usage": found["usage"]}
            self._add_call("iXon darks, all frames together", joint, f"gain_dn {joint['gain']}")

    def peer(self) -> None:
        if _has_peer():
            found = measure("peer", self.folder, "evaluation")
            self._add_call("emccd-detect, one evaluation", found, f"{duration(found['cpu'])} of CPU")
            self.figures["peer"] = found["warm"]

    def peer_fits(self) -> None:
        rows, start = self.tables["peer-fits"], f"started at {PEER_START * REFERENCE.gain:g}"
        for name, model in _PEER_FITS.items() if _has_peer() else ():
            found = measure("peer", self.folder, name, cap=self.cap)
            # It prints a line like this after each evaluation.
            count = sum(line.startswith("lik:") for line in found["usage"].output.splitlines())
            if found["usage"].capped:
                outcome = [f"stopped at {self.cap:g} s", "none", f"{start}; {count} evaluations"]
            else:
                claim = "success" if found["success"] else "failure"
                outcome = [
                    duration(found["warm"]),
                    f"{found['gain']:.0f}",
                    f"{start}; {count} evaluations; reports {claim}",
                ]
            rows.append([f"`{name}`", model, *outcome])
        for model, found in self._fits.items() if rows else ():
            rows.append(["`jaxcic.fit`", model, duration(found["warm"]), found["gain"], "needs no start"])

    def startup(self) -> None:
        fit = ("-m", "jaxcic", "fit", self.folder / "frame.fits")
        commands = {"imports": ("-c", _IMPORTS), "second fit": fit, "help": ("-m", "jaxcic", "--help")}
        first = run_python(*fit, cache=self.folder / "cache").seconds
        # In turns, so that a change in the machine's load reaches them all.
        rounds = [
            {
                name: run_python(*command, cache=self.folder / "cache").seconds
                for name, command in commands.items()
            }
            for _ in range(1 if self.quick else 7)
        ]
        self.figures |= {name: statistics.median(each[name] for each in rounds) for name in commands}
        self.tables["startup"] += [
            [f'`python -c "{_IMPORTS}"`', duration(self.figures["imports"])],
            ["`jaxcic fit`, first", duration(first)],
            ["`jaxcic fit`, second", duration(self.figures["second fit"])],
            ["`jaxcic --help`", duration(self.figures["help"])],
        ]

    def scaling(self) -> None:
        """The targets take the second runs, since compiling would hide growth in both time and memory."""
        side = self.side // 2
        measure("files", self.folder, self.counts[1], side)
        for command in ("campaign", "fit"):
            for size, count in zip(("few", "many"), self.counts, strict=True):
                paths = [self.folder / f"dark{number}.fits" for number in range(count)]
                row: list[object] = [f"`jaxcic {command}`", f"{count} of {side}²"]
                for attempt in range(2):
                    out = ("--out", self.folder / f"{size}{attempt}.csv") if command == "campaign" else ()
                    usage = run_python("-m", "jaxcic", command, *paths, *out, cache=self.folder / "cache")
                    row += [duration(usage.seconds), memory(usage)]
                self.tables["scaling"].append(row)
                self.figures[f"{command} time {size}"] = usage.seconds
                self.figures[f"{command} memory {size}"] = usage.mebibytes

    def batching(self) -> None:
        for size in ("large", "small"):
            found = measure("batching", self.folder, size)
            saving = found["calls"] * (found["looped"] - found["mapped"]) / found["threads"]["1"]
            kernel = [f"{found['calls']:.1f}", duration(found["looped"]), duration(found["mapped"])]
            times = map(duration, found["threads"].values())
            row: list[object] = [
                f"{found['side']}²",
                *times,
                *kernel,
                f"{saving:.0%}",
                duration(found["compiling"]),
            ]
            self.tables["batching"].append(row)

    def targets(self) -> list[list[object]]:
        rows: list[list[object]] = [["Ratio", "Measured", "At most", "Met"]]
        for name, above, below, most in _TARGETS:
            name = name.replace("many / few", f"{self.counts[1]} / {self.counts[0]}")
            if above in self.figures and below in self.figures:
                ratio = self.figures[above] / self.figures[below]
                # The targets are for the reference frame, which a quick run does not use.
                met = "" if self.quick else "yes" if ratio <= most else "NO"
                rows.append([name, f"{ratio:.3g}", f"{most:g}", met])
            else:
                rows.append([name, "not measured", f"{most:g}", ""])
        return rows


def _has_peer() -> bool:
    if find_spec("emccd_detect") is None:
        print("Skipping the peer: emccd-detect is absent. Install it with pip install '.[benchmark]'.")
        return False
    return True


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].strip() if names else platform.processor() or platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, JAX {version('jax')}"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", action="append", choices=PARTS, help="run this part; may be repeated")
    options.add_argument(
        "--cap", type=float, default=120.0, help="seconds allowed for each of the peer's fits"
    )
    options.add_argument("--files", type=int, nargs=2, metavar=("FEW", "MANY"), help="default: 100 1000")
    arguments = options.parse_args()
    chosen = arguments.only or (QUICK_PARTS if arguments.quick else PARTS)
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), arguments)
        try:
            for part in (part for part in PARTS if part in chosen):
                print(f"Measuring: {part}", flush=True)
                getattr(benchmark, part.replace("-", "_"))()
        finally:
            # A part that fails does not take the finished ones with it.
            for name, rows in benchmark.tables.items():
                if rows:
                    write_table(arguments.out / f"benchmark-{name}.md", [_HEADINGS[name], *rows])
            title = f"Reference frames of {benchmark.side}² pixels; {_machine()}"
            write_table(arguments.out / "benchmark-targets.md", benchmark.targets(), title)


if __name__ == "__main__":
    main()
