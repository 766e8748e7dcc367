"""Phenotype patients from the counts of codes in their records, with or without a server.

The names in `__all__` are public; the modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from score_ehr.client.client import Client
    from score_ehr.client.transport import ServiceError
    from score_ehr.errors import CohortError
    from score_ehr.library.arguments import ScoreWarning
    from score_ehr.library.functions import inspect, load, sample, sample_precision, train
    from score_ehr.library.model import Model

__all__ = [
    "Client",
    "CohortError",
    "Model",
    "ScoreWarning",
    "ServiceError",
    "inspect",
    "load",
    "sample",
    "sample_precision",
    "train",
]

# Imported on first use, so that `score-ehr --help` and a client do not wait for the statistics.
_HOMES = {
    "Client": "client.client",
    "ServiceError": "client.transport",
    "CohortError": "errors",
    "ScoreWarning": "library.arguments",
    "Model": "library.model",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'library.functions')}"), name)


def __dir__() -> list[str]:
    return __all__
