"""State-space models for finance: declared once, compiled to PyMC and to fast filters.

Names are imported when first used, so `import zoo` and `zoo --help` do not wait for PyMC.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Model": "spec.model",
    "Param": "spec.fields",
    "Setting": "spec.fields",
    "Increment": "spec.laws",
    "MarkovChain": "spec.laws",
    "Moments": "spec.laws",
    "Binned": "spec.binned",
    "Event": "spec.laws",
    "NonCentralChiSquared": "spec.laws",
    "simulate": "inference.simulation",
    "loglik": "inference.filtering",
    "filter": "inference.filtering",
    "smooth": "inference.filtering",
    "forecast": "inference.forecasting",
    "draw_paths": "inference.paths",
    "explain": "inference.explanation",
    "to_pymc": "inference.pymc_model",
    "fit": "inference.fitting",
    "maximize": "inference.maximizing",
    "evidence": "inference.evidence",
    "fitted": "inference.posterior",
    "PseudoMarginal": "inference.pymc_model",
    "OnlineFilter": "inference.online",
    "batch": "inference.batching",
    "compare": "reporting.comparison",
    "report": "reporting.html",
    "read": "data.reading",
    "log_returns": "data.returns",
    "save": "data.saving",
    "load": "data.saving",
    "ReliabilityWarning": "warning",
}
_PACKAGES = ("models", "finance", "datasets", "diagnostics", "plot")
__all__ = [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"zoo.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"zoo.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'zoo' has no attribute {name!r}; its names are {', '.join(__all__)}")


def __dir__() -> list[str]:
    return __all__
