"""Speed and memory, as ratios within one run: against np.bincount, against emccd-detect, and with more files.

Run it on a quiet machine. It uses JAX's default device, and names it.
 Times are medians by the clock on the wall, and first calls have no cache of
compiled code. The peer needs `pip install '.[benchmark]'`.
"""

import argparse
import os
import platform
import statistics
import tempfile
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from experiments._benchmark_parts import PEER_START
from experiments._benchmark_process import Usage, measure, run_python, write_bytecode
from experiments._common import REAL_SCENES, REFERENCE, parser, real_data, write_table

PARTS = ("fit", "gradient", "nuts", "ixon", "scene", "optimisers", "batch", "startup", "scaling", "peer")
QUICK_PARTS = ("fit", "scene", "startup")
_IMPORTS = "import jax, optax, astropy.io.fits"
_IXON = "ixon897/darks.fits.gz"
_PEER_FITS = {"EM_gain_fit_conv_rn": "standard", "EM_gain_fit_W": "paper"}

# What is measured, the two figures whose ratio it is, and the most that the ratio may be.
_TARGETS = (
    ("warm `exact` fit / floor (the aim is 3)", "fit", "floor", 5),
    ("warm fit of the iXon darks / floor", "ixon", "ixon floor", 12),
    ("warm fit of a scene / floor", "scene", "scene floor", 30),
    ("warm `exact` fit / peer evaluation", "fit", "peer", 1 / 100),
    ("`paper` value and gradient / peer evaluation", "paper gradient", "peer", 1 / 1000),
    ("NUTS to 1000 effective draws / peer evaluation", "nuts", "peer", 1),
    ("`sample` / stock NUTS", "nuts", "stock nuts", 1 / 1.5),
    ("`jaxcic --help` / imports", "help", "imports", 1 / 4),
    ("`campaign` peak memory, many / few files", "campaign memory many", "campaign memory few", 1.2),
    ("`campaign` time, many / few files", "campaign time many", "campaign time few", 11),
    ("joint `fit` peak memory, many / few files", "fit memory many", "fit memory few", 1.2),
    ("joint `fit` time, many / few files", "fit time many", "fit time few", 11),
    ("a scene's peak memory, many / few frames", "scene memory many", "scene memory few", 1.2),
    ("a scene's time, many / few frames", "scene time many", "scene time few", 11),
)
_HEADINGS = {
    "calls": ["Call", "First", "Warm", "Floors", "Peak memory", "Notes"],
    "peer-fits": ["Fit", "Model", "Time", "Gain", "Notes"],
    "startup": ["Command", "File", "First run", "Over imports", "With the cache", "Over imports"],
    "scaling": ["Command", "Files", "First run", "Its peak memory", "Second run", "Its peak memory"],
}


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def memory(usage: Usage) -> str:
    return f"{usage.mebibytes:.0f} MiB"


def _typed(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


class Benchmark:
    """Each part adds rows to `tables`, and to `figures` what the targets compare."""

    def __init__(self, folder: Path, arguments: argparse.Namespace) -> None:
        self.folder, self.quick, self.cap = folder, arguments.quick, arguments.cap
        self.counts = arguments.files or ((2, 20) if self.quick else (100, 1000))
        self.side, self.repeats = (512, 1) if self.quick else (1024, 3)
        self.models = ("exact",) if self.quick else ("exact", "paper", "standard")
        self.data = (found := real_data()) and found.resolve()
        self.figures: dict[str, float] = {}
        self.tables: dict[str, list[list[object]]] = {name: [] for name in _HEADINGS}
        self._fits: dict[str, dict[str, Any]] = {}
        write_bytecode()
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
        for model, method in (("exact", "fast"), ("paper", "direct"), ("paper", "fast")):
            found = measure("gradient", self.folder, model, method)
            self._add_call(f"`{model}` value and gradient{', direct' * (method == 'direct')}", found)
            self.figures[f"{model} gradient"] = found["warm"]

    def nuts(self) -> None:
        found, stock = (measure(part, self.folder) for part in ("nuts", "stock_nuts"))
        self._add_call("`sample`, 1000 effective draws", found, f"least effective size {found['ess']:.0f}")
        notes = "least effective size {ess:.0f}; {steps:.1f} steps a draw; {divergences:.0f} divergences"
        self._add_call("Stock NUTS on `numpyro_model`, 400 + 600 draws", stock, notes.format(**stock))
        self.figures |= {"nuts": found["warm"], "stock nuts": stock["warm"]}

    def ixon(self) -> None:
        if self.data is not None:
            found = measure("ixon", self.folder, self.data / _IXON)
            self._add_fit("iXon darks, one 512² frame", found)
            joint = found["joint"] | {"usage": found["usage"]}
            self._add_call("iXon darks, all frames together", joint, f"gain_dn {joint['gain']}")
            self.figures |= {"ixon": joint["warm"], "ixon floor": joint["floor"]}

    def scene(self) -> None:
        frames = 10 if self.quick else 100
        found = measure("scene", self.folder, frames, self.side // 2)
        self._add_call(f"A scene, {frames} frames of {self.side // 2}²", found)
        self.figures |= {"scene": found["warm"], "scene floor": found["floor"]}

    def optimisers(self) -> None:
        files = {"reference frame": self.folder / "frame.fits"}
        for name, path in (files | ({"iXon darks": self.data / _IXON} if self.data else {})).items():
            found = measure("optimisers", self.folder, path)
            for optimiser, each in found["each"].items():
                notes = f"{each['apart']:.3f} errors from the default"
                self._add_call(f"Histogram of the {name}, {optimiser}", found | each, notes)

    def batch(self) -> None:
        found = measure("batch", self.folder)
        self._add_call("`maximise` of 256 histograms under `vmap`", found, f"{found['converged']} converged")

    def peer(self) -> None:
        if find_spec("emccd_detect") is None:
            print("Skipping the peer: emccd-detect is absent. Install it with pip install '.[benchmark]'.")
            return
        found = measure("peer", self.folder, "evaluation")
        self._add_call("emccd-detect, one evaluation", found, f"{duration(found['cpu'])} of CPU")
        self.figures["peer"] = found["warm"]
        self._peer_fits()

    def _peer_fits(self) -> None:
        rows, start = self.tables["peer-fits"], f"started at {PEER_START * REFERENCE.gain:g}"
        for name, model in _PEER_FITS.items():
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
        for model, found in self._fits.items():
            rows.append(["`jaxcic.fit`", model, duration(found["warm"]), found["gain"], "needs no start"])

    def startup(self) -> None:
        """Whole processes, each with a cache of its own, beside imports that are timed in turn with them."""
        files: list[tuple[Any, ...]] = [(self.folder / "frame.fits",)]
        if self.data is not None and not self.quick:
            files += [(self.data / _IXON,)]
            for name, options in REAL_SCENES.items():
                flags = [f"--{key.replace('_', '-')}={_typed(value)}" for key, value in options.items()]
                files += [(self.data / "scenes" / name, *flags)]
        imports = []
        for number, (path, *flags) in enumerate(files):
            commands: dict[str, tuple[Any, ...]] = {"fit": ()}
            if not self.quick:
                commands["fit --report"] = (self.folder / "report.html",)
            for name, more in (commands | ({"sample": ()} if path.match(_IXON) else {})).items():
                cache = self.folder / f"cache {number} {name}"
                run = partial(run_python, "-m", "jaxcic", *name.split(), *more, path, *flags, cache=cache)
                first = run().seconds
                turns = [(run().seconds, run_python("-c", _IMPORTS).seconds) for _ in range(self.repeats)]
                cached, floor = map(statistics.median, zip(*turns, strict=True))
                times = [text for each in (first, cached) for text in (duration(each), f"{each / floor:.1f}")]
                self.tables["startup"].append([f"`{name}`", path.name, *times])
                imports.append(floor)
        self.figures["imports"] = statistics.median(imports)
        self.figures["help"] = run_python("-m", "jaxcic", "--help").seconds

    def scaling(self) -> None:
        """The targets take the second runs, since compiling would hide growth in both time and memory."""
        side = self.side // 2
        measure("files", self.folder, self.counts[1], side)
        for kind in ("campaign", "fit", "scene"):
            for size, count in zip(("few", "many"), self.counts, strict=True):
                paths = [self.folder / f"dark{number}.fits" for number in range(count)]
                command, what = kind, f"{count} darks of {side}²"
                if kind == "scene":
                    measure("movie", self.folder, count, side // 2)
                    command, what = "fit", f"a scene, {count} frames of {side // 2}²"
                    paths = [self.folder / f"movie{count}.fits"]
                row: list[object] = [f"`jaxcic {command}`", what]
                for attempt in range(2):
                    out = ("--out", self.folder / f"{size}{attempt}.csv") if kind == "campaign" else ()
                    usage = run_python("-m", "jaxcic", command, *paths, *out, cache=self.folder / "cache")
                    row += [duration(usage.seconds), memory(usage)]
                self.tables["scaling"].append(row)
                self.figures |= {
                    f"{kind} time {size}": usage.seconds,
                    f"{kind} memory {size}": usage.mebibytes,
                }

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


def _machine(folder: Path) -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].strip() if names else platform.processor() or platform.machine()
    return (
        f"JAX {version('jax')} on {measure('device', folder)['device']}; "
        f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}"
    )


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
                getattr(benchmark, part)()
        finally:
            # A part that fails does not take the finished ones with it.
            for name, rows in benchmark.tables.items():
                if rows:
                    write_table(arguments.out / f"benchmark-{name}.md", [_HEADINGS[name], *rows])
            title = f"Reference frames of {benchmark.side}² pixels; {_machine(Path(folder))}"
            write_table(arguments.out / "benchmark-targets.md", benchmark.targets(), title)


if __name__ == "__main__":
    main()
