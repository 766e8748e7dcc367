"""Find the patients who have a phenotype, from the counts of the codes in their health records.

The names in `__all__` are public. The modules of this package are internal.

The examples use two files. `score-ehr demo --write-cohort cohort.csv` writes the first, and the
example of `train` writes the second, `heart-failure.model`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Client",
    "CohortError",
    "Evaluation",
    "Inspection",
    "Model",
    "Panel",
    "Phenome",
    "Report",
    "ScoreWarning",
    "ServiceError",
    "find_anchors",
    "inspect",
    "load",
    "sample",
    "sample_precision",
    "score_phenome",
    "train",
    "train_panel",
]

if TYPE_CHECKING:
    from score_ehr.client.client import Client
    from score_ehr.client.transport import ServiceError
    from score_ehr.errors import CohortError
    from score_ehr.library.anchors import find_anchors
    from score_ehr.library.argument_conversion import ScoreWarning
    from score_ehr.library.functions import inspect, load, sample, sample_precision, train
    from score_ehr.library.model import Model
    from score_ehr.library.panel import Panel, train_panel
    from score_ehr.library.phenome import Phenome, score_phenome
    from score_ehr.report.schema import Evaluation, Report
    from score_ehr.workflows.inspect import Inspection
else:
    # Each name is imported on first use, so that `score-ehr --help` starts quickly. Type checkers
    # must not see `__getattr__`, or they would accept any misspelt name.
    _MODULES = {
        "Client": "client.client",
        "CohortError": "errors",
        "Evaluation": "report.schema",
        "Inspection": "workflows.inspect",
        "Model": "library.model",
        "Panel": "library.panel",
        "Phenome": "library.phenome",
        "Report": "report.schema",
        "ScoreWarning": "library.argument_conversion",
        "ServiceError": "client.transport",
        "find_anchors": "library.anchors",
        "score_phenome": "library.phenome",
        "train_panel": "library.panel",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _MODULES.get(name, "library.functions")
        return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
