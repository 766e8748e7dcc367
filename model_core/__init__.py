"""SCORE: a Poisson latent factor mixture, fitted by EM with a Gaussian variational approximation.

Arrays in, arrays out. The names below are public; the modules are internal.
"""

from model_core.estimator import Score
from model_core.evidence.metrics import evaluate
from model_core.records import Explanation, InputError, Phenotypes, Theta
from model_core.scorers import auc_scorer
from model_core.simulate import SimulatedEhr, Simulation, simulate, simulate_ehr
from model_core.warm import warm_up

__all__ = [
    "Explanation",
    "InputError",
    "Phenotypes",
    "Score",
    "SimulatedEhr",
    "Simulation",
    "Theta",
    "auc_scorer",
    "evaluate",
    "simulate",
    "simulate_ehr",
    "warm_up",
]
