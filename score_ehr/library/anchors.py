"""The public function that finds possible anchors."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Unpack, overload

import polars as pl

from score_ehr.library.argument_conversion import (
    ScoreWarning,
    collect_files,
    issue_warnings,
    parse_with_anchors_file,
)
from score_ehr.library.dataframes import Data, Frame, PathOrPolars, match_frame_type
from score_ehr.library.keyword_types import TableKeywords, TrainingKeywords
from score_ehr.workflows.anchor_query import DEFAULT_LIMIT, AnchorQuery
from score_ehr.workflows.find_anchors import find_anchors_in_files

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = pl.Schema(
    {"anchor": str, "name": str, "kind": str, "patients": int, "overlap": int, "reason": str}
)


class FindAnchorsArguments(TrainingKeywords, TableKeywords, total=False):
    """The keywords of `find_anchors`. It accepts those of `train`, so one dict can serve both."""

    anchors_file: Data | None
    """A list of codes, which are added to `like`."""


@overload
def find_anchors(
    cohort: PathOrPolars,
    *,
    search: str | None = None,
    like: str | Iterable[str] = (),
    limit: int = DEFAULT_LIMIT,
    **options: Unpack[FindAnchorsArguments],
) -> pl.DataFrame: ...
@overload
def find_anchors(
    cohort: pd.DataFrame,
    *,
    search: str | None = None,
    like: str | Iterable[str] = (),
    limit: int = DEFAULT_LIMIT,
    **options: Unpack[FindAnchorsArguments],
) -> pd.DataFrame: ...
def find_anchors(
    cohort: Data,
    *,
    search: str | None = None,
    like: str | Iterable[str] = (),
    limit: int = DEFAULT_LIMIT,
    **options: Unpack[FindAnchorsArguments],
) -> Frame:
    """List possible anchors, by a search or from the anchors that you have already chosen.

    No label is read. A code that goes with a phenotype does not always indicate it, so choose
    from the list by clinical judgement.

    Parameters
    ----------
    cohort
        The patients' codes, as for `train`.
    search
        Words of a code's name or of its ICD category's title, or the start of a code. Word order,
        word endings and small spelling mistakes do not matter.
    like
        The anchors that you have chosen: codes, patterns or lab anchors. Any `anchors` are added to
        them. Without `search`, the result lists the codes and lab values that go with them.
    limit
        The most rows to return.
    **options
        The tables and options of `train`, such as `code_names`, `code_map` and `covariates`.

    Returns
    -------
    DataFrame
        One row for each possible anchor, the best first. `anchor` can be used in `anchors` as it
        is. `kind` is `code`, `pattern` or `lab`, and `name` describes it. `patients` is the number
        who have it, and `overlap` is how many of them also have a chosen anchor. `reason` is the
        strongest evidence for a suggestion. It is a pandas frame if `cohort` is one, and otherwise
        a Polars frame. A `ScoreWarning` says if nothing was found, or a spelling was corrected.

    Raises
    ------
    CohortError
        If a table or an option cannot be used, or if there is no `search` and no patient has a
        chosen anchor.

    Examples
    --------
    >>> import score_ehr
    >>> covariates = ["age", "female", "utilization"]
    >>> found = score_ehr.find_anchors("cohort.csv", search="428", covariates=covariates)
    >>> found["anchor"][0]
    'PheCode:428*'
    >>> related = score_ehr.find_anchors("cohort.csv", like="PheCode:428*", covariates=covariates)
    >>> related.columns
    ['anchor', 'name', 'kind', 'patients', 'overlap', 'reason']
    """
    keywords: dict[str, Any] = dict(options)
    tables = {role: keywords.pop(role, None) for role in TableKeywords.__annotations__}
    files, anchors_file = collect_files(cohort, **tables), keywords.pop("anchors_file", None)
    keywords |= {"search": search, "like": like, "limit": limit}
    query, list_warnings = parse_with_anchors_file(AnchorQuery, keywords, anchors_file)
    found = find_anchors_in_files(files, query)
    issue_warnings([*list_warnings, *found["warnings"]])
    for note in found["notes"]:
        warnings.warn(ScoreWarning(note), stacklevel=2)
    return match_frame_type(cohort, pl.DataFrame(found["anchors"], _COLUMNS))
