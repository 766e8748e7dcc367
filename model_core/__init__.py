"""SCORE: a Poisson latent factor mixture, fitted by EM with a Gaussian variational approximation.

This package works on arrays and reads no files. Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from model_core.datatypes import Explanation, InputError, Phenotypes, Theta

__all__ = [
    "Explanation",
    "InputError",
    "Phenotypes",
    "Sample",
    "Score",
    "SimulatedEhr",
    "Simulation",
    "Theta",
    "anchor_gamma",
    "auc_scorer",
    "evaluate",
    "sample_charts",
    "simulate",
    "simulate_ehr",
    "warm_up",
]

# These names need libraries that are slow to import, so they are loaded on first use.
_LAZY_MODULES = {
    "Score": "estimator",
    "evaluate": "report.evaluation",
    "auc_scorer": "scorers",
    **dict.fromkeys(("Sample", "anchor_gamma", "sample_charts"), "chart_sampling"),
    **dict.fromkeys(("SimulatedEhr", "Simulation", "simulate", "simulate_ehr"), "simulation"),
    "warm_up": "precompile",
}

if TYPE_CHECKING:
    from model_core.chart_sampling import Sample, anchor_gamma, sample_charts
    from model_core.estimator import Score
    from model_core.precompile import warm_up
    from model_core.report.evaluation import evaluate
    from model_core.scorers import auc_scorer
    from model_core.simulation import SimulatedEhr, Simulation, simulate, simulate_ehr
else:
    # A type checker that saw this function would accept any misspelt name.
    def __getattr__(name: str) -> Any:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
