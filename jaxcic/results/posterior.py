"""A posterior's draws with their summary, as a table, as JSON and as an npz file."""

import json
import math
import zipfile
import zlib
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.formatting import Table, rounded
from jaxcic.output import PathLike, whole_file
from jaxcic.results.documents import check_format, json_text
from jaxcic.results.fit_result import FitResult, Maximum

KEY = "jaxcic_posterior"  # The entry that marks an npz file as a posterior, and holds its format number.
_DAMAGE = (EOFError, MemoryError, NotImplementedError, zipfile.BadZipFile, zlib.error)
# The parameters that can truly be 0, a value that no central interval ever holds.
_MAY_BE_ZERO = ("flux", "register_cic", "cic_ratio", "cic_per_flux")


class _Sampled(FitResult):
    """The table and the JSON, which a posterior and its saved summary share."""

    @abstractmethod
    def _run_counts(self) -> dict[str, int]:
        """Return the numbers of divergences, of chains, and of draws in each."""

    def _rows(self) -> list[list[str]]:
        rows = super()._rows()
        if self._run_counts()["draws"]:
            rows[0].insert(2, "95 % interval")  # It follows the parameter's name and its estimate.
            for row in rows[1:]:
                each = self.parameters[row[0]]
                row.insert(2, " to ".join(rounded(end, each.error) for end in each.interval or ()))
        return rows

    def _data_line(self) -> str:
        _, chains, draws = self._run_counts().values()
        return f"{super()._data_line()}; {f'{chains} × {draws} draws' if draws else 'nothing was drawn'}"

    def _details(self) -> list[Table]:
        rows = [
            [name, f"{each.r_hat or math.nan:.3f}", f"{each.ess or math.nan:.0f}"]
            for name, each in self.parameters.items()
            if each.interval is not None
        ]
        title = f"Convergence of the chains, with {self._run_counts()['divergences']} divergent draws"
        return [*super()._details(), (title, [["parameter", "R-hat", "ESS"], *rows] if rows else [])]

    def _values(self) -> dict[str, Any]:
        return super()._values() | self._run_counts()


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorSummary(_Sampled):
    """A posterior as its JSON holds it: `draws` is only their number in each chain."""

    divergences: int = 0
    chains: int = 0
    draws: int = 0

    def _run_counts(self) -> dict[str, int]:
        return {"divergences": self.divergences, "chains": self.chains, "draws": self.draws}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(_Sampled):
    """What `sample` returns. Each estimate is a posterior mean and standard deviation.

    `log_likelihood`, `distance` and `goodness` are those of the maximum-likelihood fit. `converged` and
    `valid` refer to the chains. The arrays are empty if that fit failed in a way that sampling cannot mend.
    The draws' scatter is widened to include misfit and systematic errors, as the fit's errors do.

    Attributes:
        draws: Arrays of shape (chains, draws) under the names in `parameters`; NaN where the parameter is
            not measured, or e⁻/DN is needed and unknown.
        frame_bias_dn: Each frame's bias, of shape (chains, draws, frames).
        diverging: Shape (chains, draws): whether the trajectory to each draw diverged.
        points: A few draws without that widening, for the posterior predictive plot. They are not saved.
    """

    draws: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    frame_bias_dn: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)), repr=False)
    diverging: np.ndarray = field(default_factory=lambda: np.empty((0, 0), bool), repr=False)
    points: tuple[Maximum, ...] = field(default=(), repr=False, kw_only=True)

    @property
    def divergences(self) -> int:
        return int(self.diverging.sum())

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """Return the central interval; for flux and CIC, the one that starts at 0 where that is shorter."""
        if name not in self.draws:
            raise InputError(f"there is no parameter {name!r}: choose from {', '.join(self.draws)}")
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level}")
        return credible_interval(name, self.draws[name], level)

    def _run_counts(self) -> dict[str, int]:
        chains, draws = self.diverging.shape
        return {"divergences": self.divergences, "chains": chains, "draws": draws}

    def save(self, path: PathLike) -> None:
        """Write the summary as JSON, or, if the name ends in .npz, do as `save_draws`."""
        if Path(path).suffix.lower() == ".npz":
            self.save_draws(path)
        else:
            super().save(path)

    def save_draws(self, path: PathLike) -> None:
        """Write the draws and their summary to an npz file, with no pickle."""
        content: dict[str, Any] = {KEY: self._format(), "summary": json_text(self), **self.draws}
        content |= {"frame_bias_dn": self.frame_bias_dn, "diverging": self.diverging}
        with whole_file(path, self._input_files()) as scratch, scratch.open("wb") as stream:
            np.savez_compressed(stream, allow_pickle=False, **content)

    @classmethod
    def load(cls, path: PathLike) -> "Posterior":
        """Read what `save_draws` wrote. A JSON summary holds no draws: open it with `jaxcic.load`."""
        try:
            with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as content:
                check_format(int(content[KEY]))
                summary = cls.from_dict(json.loads(str(content["summary"])))
                draws = {name: content[name].astype(float) for name in summary.parameters}
                biases, diverging = content["frame_bias_dn"].astype(float), content["diverging"].astype(bool)
            frames = len(summary.frames["bias_dn"])
            shapes = {each.shape for each in (*draws.values(), diverging)}
            if biases.shape[2:] != (frames,) or shapes != {biases.shape[:2]}:
                raise ValueError("its arrays differ in shape")
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
        except (ValueError, KeyError, TypeError, AttributeError, *_DAMAGE) as error:
            raise InputError(f"{path}: is not a usable file of posterior draws: {error}") from error
        return replace(summary, draws=draws, frame_bias_dn=biases, diverging=diverging)

    def to_arviz(self) -> Any:
        """Return the free, known parameters as `InferenceData` in ArviZ 0.23, or a `DataTree` in 1.x."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError('to_arviz needs ArviZ: pip install "jaxcic[arviz]"') from error
        if not self.diverging.size:
            raise InputError("this posterior has no draws; see its warnings")
        draws = {name: self.draws[name] for name, each in self.parameters.items() if each.interval}
        dims = {}
        if self.frame_bias_dn.shape[-1] > 1 and "bias_dn" in draws:
            draws["frame_bias_dn"], dims["frame_bias_dn"] = self.frame_bias_dn, ["frame"]
        groups: dict[str, Any] = {"posterior": draws, "sample_stats": {"diverging": self.diverging}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)


def credible_interval(name: str, draws: np.ndarray, level: float = 0.95) -> tuple[float, float]:
    """Return `Posterior.interval` of these draws of the parameter `name`, or NaN if they are unknown."""
    if not draws.size or np.isnan(draws).any():
        return math.nan, math.nan
    low, high, limit = map(float, np.quantile(draws, [(1 - level) / 2, (1 + level) / 2, level]))
    return (0.0, limit) if name in _MAY_BE_ZERO and limit < high - low else (low, high)
