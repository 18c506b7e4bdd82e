"""Speed and memory of whole commands, as ratios within one run. Run it on a quiet machine.

A floor is the time that `np.bincount` takes on the same frames. The movies need 2 GB of temporary files.
The peer, emccd-detect, needs `pip install '.[benchmark]'`.
"""

import argparse
import json
import os
import platform
import statistics
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from experiments._benchmark_process import Usage, measure, run_python, write_bytecode
from experiments._common import REAL_SCENES, parser, real_data, write_table

_IMPORTS = "import jax, optax, astropy.io.fits"
# Each part is a method of `Benchmark`, which returns the rows under this heading.
_HEADINGS = {
    "length": ["`fit` of a scene", "Frames read", "Time", "Over the first", "gain_dn", "Peak memory"],
    "throughput": ["Command", "Time a frame", "Floors", "Target"],
    "memory": ["Command", "Few frames", "Many frames", "Ratio"],
    "startup": ["File", "First run", "In imports", "Cached", "In imports"],
    "release": ["Version", "Warm fit", "Over the release's"],
    "calls": ["Call", "First", "Warm"],
}
# Commands that read every frame: their kind of movie, their arguments, and the most floors they should take.
_COMMANDS = {
    "`fit --all-frames`, changing light": ("changing", "fit --all-frames", 40),
    "`fit`, darks": ("darks", "fit", 25),
    "`count`": ("steady", "count --calibration {folder}/darks.json --out {folder}/out.fits", 25),
    "`photons`": ("steady", "photons --calibration {folder}/darks.json --out {folder}/out.fits", 25),
    "`campaign --per frame`, darks": ("darks", "campaign --per frame --out {folder}/out.csv", 30),
}

Rows = list[list[object]]


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def mebibytes(usage: Usage) -> str:
    return f"{usage.mebibytes:.0f} MiB"


def _flag(name: str, value: object) -> str:
    return f"--{name.replace('_', '-')}={','.join(map(str, value)) if isinstance(value, tuple) else value}"


class Benchmark:
    """Runs the parts, each in new processes, with their files in one folder."""

    def __init__(self, folder: Path, arguments: argparse.Namespace) -> None:
        self.folder, self.quick, self.checkout = folder, arguments.quick, arguments.release

    def _movie(self, kind: str, frames: int, side: int) -> Path:
        path = self.folder / f"{kind}-{frames}-{side}.fits"
        if not path.exists():
            measure("movie", self.folder, path, kind, frames, side)
        return path

    def _reference_frames(self) -> None:
        if not (self.folder / "frames.npy").exists():
            measure("frames", self.folder, *((3, 256) if self.quick else (12, 1024)))

    def _jaxcic(self, *arguments: object) -> Usage:
        for earlier in self.folder.glob("out.*"):
            earlier.unlink()
        return run_python("-m", "jaxcic", *arguments, cache=self.folder / "cache")

    def _few_and_many(self, name: str, counts: tuple[int, int], side: int) -> list[Usage]:
        """Run one of `_COMMANDS` on a short movie and on a long one, and return the quicker of two runs each.

        The first run of each fills the cache, since a longer movie may need a program of its own.
        """
        kind, command, _ = _COMMANDS[name]
        if "--calibration" in command and not (self.folder / "darks.json").exists():
            self._jaxcic("fit", self._movie("darks", 8, 256), "--json", self.folder / "darks.json")
        words = [word.format(folder=self.folder) for word in command.split()]
        movies = [self._movie(kind, count, side) for count in counts]
        runs = [[self._jaxcic(*words, movie) for _ in range(2)] for movie in movies]
        return [min(each, key=lambda usage: usage.seconds) for each in runs]

    def length(self) -> Rows:
        """Fit a short scene and a long one, and then every frame of a middling one and of the long one."""
        (short, middling, long), side = ((20, 40, 200), 64) if self.quick else ((100, 1000, 10_000), 256)
        runs = [(short, ()), (long, ()), (middling, ("--all-frames",)), (long, ("--all-frames",))]
        rows: Rows = []
        times = []
        for count, flags in runs[:2] if self.quick else runs:
            arguments = (
                "fit",
                self._movie("changing", count, side),
                *flags,
                "--json",
                self.folder / "a.json",
            )
            # The first run fills the cache, which the longest takes from the one before it.
            repeats = 1 if self.quick or (flags and count == long) else 2
            usage = [self._jaxcic(*arguments) for _ in range(repeats)][-1]
            result = json.loads((self.folder / "a.json").read_text("utf-8"))
            sampled = [each["values"] for each in result["diagnostics"] if each["code"] == "frames_sampled"]
            gain = "{value:.2f} ± {error:.2f}".format(**result["parameters"]["gain_dn"])
            times.append(usage.seconds)
            rows.append(
                [
                    " ".join([f"{count:,} frames", *flags]),
                    sampled[0]["read"] if sampled else count,
                    duration(usage.seconds),
                    f"{usage.seconds / times[0]:.2f}",
                    gain if result["valid"] else f"{gain}, not valid",
                    mebibytes(usage),
                ]
            )
        return rows

    def throughput(self) -> Rows:
        """Time each further frame, as the difference between a long movie and a short one."""
        counts, side = ((4, 12), 128) if self.quick else ((100, 400), 512)
        rows: Rows = []
        for name, (kind, _, target) in _COMMANDS.items():
            few, many = self._few_and_many(name, counts, side)
            each = (many.seconds - few.seconds) / (counts[1] - counts[0])
            floor = measure("floor", self.folder, self._movie(kind, counts[0], side))["warm"]
            rows.append([name, duration(each), f"{each / floor:.0f}", target])
        return rows

    def memory(self) -> Rows:
        """Compare the peak memory for 1000 frames and for 10,000. `length` does so for a scene."""
        counts, side = ((10, 100), 64) if self.quick else ((1000, 10_000), 128)
        rows: Rows = []
        for name in ("`fit`, darks", "`count`", "`photons`"):
            few, many = self._few_and_many(name, counts, side)
            rows.append([name, mebibytes(few), mebibytes(many), f"{many.mebibytes / few.mebibytes:.2f}"])
        return rows

    def startup(self) -> Rows:
        """Fit each real scene with an empty cache and again, and time the imports between the two."""
        if (data := real_data()) is None:
            return []
        paths, runs = sorted((data.resolve() / "scenes").iterdir()), {}
        for path in paths[:1] if self.quick else paths:
            flags = [_flag(*option) for option in REAL_SCENES.get(path.name, {}).items()]
            fit, cache = ("-m", "jaxcic", "fit", path, *flags), self.folder / f"cache-{path.name}"
            runs[path.name] = [
                run_python(*each, cache=cache).seconds for each in (fit, ("-c", _IMPORTS), fit)
            ]
        imports = statistics.median(times[1] for times in runs.values())
        return [
            [
                f"`{name}`",
                *(text for each in times[::2] for text in (duration(each), f"{each / imports:.1f}")),
            ]
            for name, times in runs.items()
        ]

    def release(self) -> Rows:
        """Time the warm fit of the reference frame here and in an earlier release, by turns."""
        if self.checkout is None:
            print("Skipping the earlier release: give a checkout of 03df346 with --release.")
            return []
        self._reference_frames()
        checkouts = (Path(__file__).resolve().parents[1], self.checkout.resolve())
        turns = [
            [measure("fit", self.folder, checkout)["warm"] for checkout in checkouts]
            for _ in range(1 if self.quick else 2)
        ]
        own, earlier = map(min, zip(*turns, strict=True))
        return [["This one", duration(own), f"{own / earlier:.2f}"], ["The release", duration(earlier), 1]]

    def calls(self) -> Rows:
        """Time the likelihood beside the peer's, and `sample` beside NumPyro's own driver."""
        self._reference_frames()
        calls = {
            "`paper` value and gradient": ("gradient", "fast"),
            'The same with `method="direct"`': ("gradient", "direct"),
            "The peer, one likelihood evaluation": ("peer",),
            "`sample`, to 1000 effective draws of every parameter": ("nuts",),
            "Stock `MCMC(NUTS(numpyro_model(…)))`, 400 + 600 draws": ("stock_nuts",),
        }
        rows: Rows = []
        for name, (part, *arguments) in calls.items():
            if part == "peer" and find_spec("emccd_detect") is None:
                print("Skipping the peer: emccd-detect is absent. Install jaxcic[benchmark].")
                continue
            found = measure(part, self.folder, *arguments)
            rows.append([name, duration(found["first"]) if "first" in found else "", duration(found["warm"])])
        return rows


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", action="append", choices=_HEADINGS, help="run this part; may be repeated")
    options.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout of release 03df346")
    arguments = options.parse_args()
    if arguments.release is not None and not (arguments.release / "jaxcic").is_dir():
        options.error(f"{arguments.release} is no checkout: it has no folder named jaxcic")
    machine = f"{platform.machine()}, {os.cpu_count()} cores; Python {platform.python_version()}"
    write_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), arguments)
        for part in arguments.only or (("length", "release") if arguments.quick else _HEADINGS):
            print(f"Measuring: {part}", flush=True)
            if rows := getattr(benchmark, part)():
                title = f"{machine}; JAX {version('jax')}"
                write_table(arguments.out / f"benchmark-{part}.md", [_HEADINGS[part], *rows], title)


if __name__ == "__main__":
    main()
