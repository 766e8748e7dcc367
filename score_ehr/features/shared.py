"""The part of a model's features that depends on the cohort, and on no phenotype."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy import sparse

from model_core.datatypes import MIN_GROUP_SIZE, TINY_COHORT
from score_ehr.cohort.cohort import Cohort
from score_ehr.counting_rules import CountingRules
from score_ehr.errors import CohortError, file_error
from score_ehr.features.anchor_matching import anchor_stand_ins
from score_ehr.features.code_lookup import CodeMap
from score_ehr.features.code_mapping import apply_code_map
from score_ehr.features.cohort_codes import CohortCodes
from score_ehr.features.covariates import Covariate, learn_covariate
from score_ehr.features.encoding import Features
from score_ehr.features.labs.analyte import Analyte
from score_ehr.features.labs.learning import learn_analytes
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.options import CohortOptions
from score_ehr.spelling import Spellings, fold_code


class SharedFeatures(BaseModel):
    """The common codes, the analytes and the covariates. A phenotype's anchors may add codes."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    codes: list[str]
    covariates: list[Covariate]
    code_map: dict[str, list[str]]
    counting: CountingRules
    analytes: list[Analyte] = []

    def without_anchors(self, options: CohortOptions) -> Features:
        features = Features(self.codes, self.covariates, self.code_map, (), options, self.counting)
        return features.with_labs(self.analytes, ())


class CodeCensus:
    """The number of patients who have each of a cohort's codes, after any code map."""

    def __init__(self, cohort: Cohort, context: ReadContext) -> None:
        self.cohort, self._options = cohort, context.options
        options, code_map = context.options, cohort.code_map
        if code_map:  # an ignored code must not reach its targets at scoring either
            sources = Spellings.of(code_map, options.case_sensitive_codes)
            ignored_sources = filter(None, map(sources.get, options.ignore))
            code_map = {**code_map, **dict.fromkeys(ignored_sources, ())}
        self.code_map = {code: list(targets) for code, targets in code_map.items()}
        self._with_ignored = _patients_by_code(cohort, code_map, context)
        spellings = Spellings.of(self._with_ignored, options.case_sensitive_codes)
        ignored = set(filter(None, map(spellings.get, options.ignore)))
        context.account.skip(ALL_FILES, "codes", sorted(ignored), "listed in `ignore`")
        self.patients = {code: n for code, n in self._with_ignored.items() if code not in ignored}
        self.min_patients = options.min_patients or _default_min_patients(
            self.patients, cohort.patient_rows.ids.n_unique()
        )

    @cached_property
    def codes(self) -> CohortCodes:
        return CohortCodes(self._with_ignored, self.cohort, self._options)

    @cached_property
    def common_unmapped(self) -> set[str]:
        """The cohort's own codes that enough patients have."""
        patients = _count_patients(self.cohort, self.cohort.codes, self.cohort.counts)
        return {code for code, n in patients.items() if n >= self.min_patients}

    def no_common_code(self) -> CohortError:
        where = "any row" if self.min_patients == 1 else f"{self.min_patients:,} patients"
        return file_error("cohort", f"no code occurs in {where}.")


def in_model_order(codes: set[str]) -> list[str]:
    """Sort codes, so that a model does not depend on a file's format or column order."""
    return sorted(codes, key=lambda name: (fold_code(name), name))


def select_shared_features(census: CodeCensus, context: ReadContext) -> SharedFeatures:
    cohort, options = census.cohort, context.options
    codes = in_model_order({c for c, n in census.patients.items() if n >= census.min_patients})
    context.limits.check("max_codes", len(codes), "cohort")
    shared = SharedFeatures.model_construct(
        codes=codes,
        covariates=[
            learn_covariate(c, cohort.patient_rows, context) for c in options.covariate_names
        ],
        code_map=census.code_map,
        counting=counting_for(census, codes),
    )
    if cohort.lab_results is None:
        return shared
    analytes = learn_analytes(cohort, shared.without_anchors(options).model_codes, context)
    return shared.model_copy(update={"analytes": analytes})


def counting_for(census: CodeCensus, codes: Sequence[str]) -> CountingRules:
    """Keep the aliases of these codes and of common ones. A model must not name a rare code."""
    cohort = census.cohort
    if not (all_aliases := cohort.counting.aliases):
        return cohort.counting
    # The source lists only stand-ins that are common.
    kept = {*codes, *census.common_unmapped, *anchor_stand_ins(all_aliases)}
    aliases = {alias: [c for c in all_aliases[alias] if c in kept] for alias in sorted(all_aliases)}
    aliases = {alias: targets for alias, targets in aliases.items() if targets}
    return cohort.counting.model_copy(update={"aliases": aliases})


def _default_min_patients(patients: Mapping[str, int], cohort_size: int) -> int:
    """Return the default minimum number of patients for a code.

    A tiny cohort keeps every code, because it would otherwise have none. Its report warns about
    that.
    """
    informative_codes = sum(MIN_GROUP_SIZE <= n < cohort_size for n in patients.values())
    return MIN_GROUP_SIZE if cohort_size >= TINY_COHORT and informative_codes > 1 else 1


def _patients_by_code(cohort: Cohort, code_map: CodeMap, context: ReadContext) -> dict[str, int]:
    """Count the patients who have each code, after applying any code map."""
    names, counts = cohort.codes, cohort.counts
    if code_map:
        targets = apply_code_map(cohort.codes, code_map, context)
        names = sorted(set(chain.from_iterable(targets)))
        position = {name: column for column, name in enumerate(names)}
        counts = cohort.project(
            [[position[t] for t in code_targets] for code_targets in targets], len(names)
        )
    return _count_patients(cohort, names, counts)


def _count_patients(cohort: Cohort, names: list[str], counts: sparse.csr_array) -> dict[str, int]:
    if (groups := cohort.patient_rows.groups()) is not None:
        counts = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ counts
    return dict(zip(names, np.bincount(counts.indices, minlength=len(names)).tolist(), strict=True))
