"""EMCCD calibration from raw dark frames.

Names load on first use, so importing the package is quick and changes no JAX setting.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from jaxcic.version import __version__ as __version__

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
