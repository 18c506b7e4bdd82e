"""EMCCD calibration from raw dark frames.

Names load on first use, so importing the package is quick and changes no JAX setting.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxcic.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxcic import paper as paper
    from jaxcic.data.histogram import Histogram as Histogram
    from jaxcic.errors import InputError as InputError
    from jaxcic.inference.batch.campaign import campaign as campaign
    from jaxcic.inference.compare import compare as compare
    from jaxcic.inference.comparison import Comparison as Comparison
    from jaxcic.inference.distribution import EMCCDPixel as EMCCDPixel
    from jaxcic.inference.fit import fit as fit
    from jaxcic.inference.hot_stages import find_hot_stages as find_hot_stages
    from jaxcic.inference.joint import fit_joint as fit_joint
    from jaxcic.inference.loading import load as load
    from jaxcic.inference.posterior import Posterior as Posterior
    from jaxcic.inference.profile import profile as profile
    from jaxcic.inference.result import FitResult as FitResult
    from jaxcic.inference.sample import sample as sample
    from jaxcic.likelihood import Likelihood as Likelihood
    from jaxcic.params import HotStages as HotStages
    from jaxcic.params import Params as Params
    from jaxcic.report.drift_plot import plot_drift as plot_drift
    from jaxcic.report.fit_plot import plot_fit as plot_fit
    from jaxcic.report.page import write_report as write_report
    from jaxcic.report.posterior_plots import plot_corner as plot_corner
    from jaxcic.report.posterior_plots import plot_predictive as plot_predictive
    from jaxcic.report.posterior_plots import plot_trace as plot_trace
    from jaxcic.report.register_plots import plot_gain_curve as plot_gain_curve
    from jaxcic.report.register_plots import plot_hot_stages as plot_hot_stages
    from jaxcic.report.threshold_plot import plot_threshold as plot_threshold
    from jaxcic.science.counting.count import count as count
    from jaxcic.science.dark_current import dark_current as dark_current
    from jaxcic.science.gain_curve import gain_curve as gain_curve
    from jaxcic.science.planning import plan as plan
    from jaxcic.science.prediction import predict as predict
    from jaxcic.science.snr import snr as snr
    from jaxcic.science.thresholds import threshold as threshold
    from jaxcic.simulate import simulate as simulate

_HOMES = {
    "Comparison": "jaxcic.inference.comparison",
    "EMCCDPixel": "jaxcic.inference.distribution",
    "FitResult": "jaxcic.inference.result",
    "Histogram": "jaxcic.data.histogram",
    "HotStages": "jaxcic.params",
    "InputError": "jaxcic.errors",
    "Likelihood": "jaxcic.likelihood",
    "Params": "jaxcic.params",
    "Posterior": "jaxcic.inference.posterior",
    "campaign": "jaxcic.inference.batch.campaign",
    "compare": "jaxcic.inference.compare",
    "count": "jaxcic.science.counting.count",
    "dark_current": "jaxcic.science.dark_current",
    "find_hot_stages": "jaxcic.inference.hot_stages",
    "fit": "jaxcic.inference.fit",
    "fit_joint": "jaxcic.inference.joint",
    "gain_curve": "jaxcic.science.gain_curve",
    "load": "jaxcic.inference.loading",
    "paper": "jaxcic.paper",
    "plan": "jaxcic.science.planning",
    "plot_corner": "jaxcic.report.posterior_plots",
    "plot_drift": "jaxcic.report.drift_plot",
    "plot_fit": "jaxcic.report.fit_plot",
    "plot_gain_curve": "jaxcic.report.register_plots",
    "plot_hot_stages": "jaxcic.report.register_plots",
    "plot_predictive": "jaxcic.report.posterior_plots",
    "plot_threshold": "jaxcic.report.threshold_plot",
    "plot_trace": "jaxcic.report.posterior_plots",
    "predict": "jaxcic.science.prediction",
    "profile": "jaxcic.inference.profile",
    "sample": "jaxcic.inference.sample",
    "simulate": "jaxcic.simulate",
    "snr": "jaxcic.science.snr",
    "threshold": "jaxcic.science.thresholds",
    "write_report": "jaxcic.report.page",
}

__all__ = sorted(_HOMES)


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxcic' has no attribute {name!r}")
        module = import_module(_HOMES[name])
        self.__dict__[name] = module if name == "paper" else getattr(module, name)
        return self.__dict__[name]

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module jaxcic.simulate must not hide the function of the same name.
        if not (name == "simulate" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
