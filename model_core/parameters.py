"""The parameters of `Score`, and the keywords of its methods. `Score` documents them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypedDict

from numpy.typing import ArrayLike

from model_core.datatypes import Progress, Subgroups
from model_core.inputs.anchors import AnchorSpec
from model_core.inputs.options import Covariance, Method
from model_core.latent.label_free_fit import LabelFreeFit


class RowMetadata(TypedDict, total=False):
    """The keywords that describe a cohort's rows and columns. `Score.fit` explains each."""

    groups: ArrayLike | None
    code_names: Sequence[str] | None
    covariate_names: Sequence[str] | None
    sampling_weight: ArrayLike | None
    sampling_stratum: ArrayLike | None
    subgroups: Subgroups | None


class FitKeywords(RowMetadata, total=False):
    """All keyword-only arguments of `Score.fit`."""

    progress: Progress | None
    label_free: LabelFreeFit | None


@dataclass(eq=False, repr=False)
class ScoreParameters:
    """The parameters of `Score`, and the `__init__` that stores them, as scikit-learn requires.

    This is a separate class because mypy accepts any keyword for a dataclass with untyped bases.
    """

    method: Method = "guarded"
    _: KW_ONLY
    basis: ArrayLike | None = None
    embeddings: ArrayLike | None = None
    anchors: Sequence[AnchorSpec] = ()
    rank: int | None = None
    max_em_steps: int = 20
    covariance: Covariance | None = None
    k_m: float | None = None
    k_b: float | None = None
    target_specificity: float | None = None
    cross_validate: bool | None = None
    seed: int = 0
    threads: int | None = None
    dask_scheduler: str | None = None
    prevalence: float | None = None
    threshold: float | None = None
    target_ppv: float | None = None
    target_sensitivity: float | None = None
    pooling: bool = True
    value_columns: Sequence[int] = ()
    graded_anchors: Sequence[int] = ()
    levels: Sequence[str] | None = None
