"""A trained model, as it is stored in a model file or as a version in the service."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

import model_core
from model_core.datatypes import Counts, Phenotypes
from model_core.diagnostics import ModelWarning
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.serialisation import import_model, import_threshold
from model_core.scoring.threshold import Threshold
from score_ehr.counting_rules import LATER_FIELDS, CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.features.covariates import CovariateDescription
from score_ehr.features.encoding import EncodedPatient, Features
from score_ehr.features.labs.analyte import AnalyteDescription, LabAnchor
from score_ehr.features.patient import Patient
from score_ehr.features.restriction import Restriction
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.io.lab_values import ShownValue
from score_ehr.options import TrainingConfig
from score_ehr.persistence.archive import FORMAT, damaged, has_member, pack, unpack
from score_ehr.persistence.lineage import Lineage
from score_ehr.persistence.model_file import MANIFEST, PANEL_INDEX, Manifest, read_manifest
from score_ehr.persistence.shared_part import SharedPart
from score_ehr.report.schema import Report
from score_ehr.review.training_overlap import ChartSketch
from score_ehr.scoring.explanation import explain_patient
from score_ehr.scoring.fhir_bundle import read_bundle
from score_ehr.scoring.inputs_used import list_counted_inputs
from score_ehr.scoring.patient_score import DriftContribution, PatientScore, ScoreExplanation
from score_ehr.scoring.value_watch import ValueWatch

NOT_VALIDATED = (
    "This model has not been validated on reviewed charts: γ ranks patients, and is not yet a risk."
)
NO_PREVALENCE = "This model's charts were selected by outcome: γ ranks patients, and is not a risk."
UNREVIEWED = (
    "The reviewed charts include no {}, so this score has not been validated and is not a risk."
)
UNUSUAL = "This patient looks unlike the training cohort, so the score is less certain."
NOT_CONVERGED = "The computation did not converge for this patient, so the score is approximate."
NOT_ELIGIBLE = "The phenotype is restricted to {}, so γ is 0 for this patient."
NOT_FINITE = "The counts or covariates are too extreme for this model to give a score."


class ExpectedInputs(TypedDict):
    codes: list[str]
    anchors: list[str]
    covariates: list[CovariateDescription]
    mapped_codes: int
    window_days_before: int | None
    window_days_after: int | None
    # A version stored by release 0.1.0 lacks the following fields.
    count_days: NotRequired[bool]
    time_zone: NotRequired[str | None]
    counting: NotRequired[dict[str, Any]]
    more_counting: NotRequired[dict[str, Any]]  # release 0.2.0 stored none
    names: NotRequired[dict[str, str]]
    # Release 0.2.0 stored none of these.
    measurements: NotRequired[list[AnalyteDescription]]
    measurement_columns: NotRequired[list[str]]  # the option `measurements` in training
    lab_anchors: NotRequired[list[str]]
    anchor_rules: NotRequired[dict[str, Any] | None]
    case_sensitive_codes: NotRequired[bool]


class ModelDescription(TypedDict):
    config: dict[str, Any]  # the `TrainingConfig`, as JSON
    inputs: ExpectedInputs
    report: Report
    lineage: Lineage


@dataclass(frozen=True, eq=False)
class PhenotypeModel:
    """A fitted `Score`, with everything needed to apply it to new patients.

    `state` is the result of `Score.to_state`. The report inside it is ignored in favour of
    `report`.
    """

    state: tuple[Mapping[str, np.ndarray], Mapping[str, Any]]
    features: Features
    anchors: list[str]
    config: TrainingConfig
    report: Report
    lineage: Lineage
    chart_sketches: Sequence[ChartSketch] = ()  # of the ids of the charts it was fitted to
    names: Mapping[str, str] = field(default_factory=dict)  # the names of its codes, where known
    file_sha256: str | None = None  # if it was read from a file
    shared: SharedPart | None = None  # if it is a member of a panel

    @cached_property
    def caveat(self) -> str | None:
        """The warning that every score carries if γ has not been calibrated on charts."""
        if "design" not in self.report:  # model format 1 did not record it
            return None
        design = self.report["design"]
        if design is None:
            return NOT_VALIDATED
        if design["kind"] == "by_outcome" and self.report["level"]["source"] != "given":
            return NO_PREVALENCE
        return None

    @property
    def not_covered(self) -> list[str]:
        """Descriptions of the groups of patients that no reviewed chart represents."""
        design = self.report.get("design")
        return design["not_covered"] if design else []

    @cached_property
    def unreviewed_description(self) -> str:
        """A phrase for the patients that the reviewed charts do not represent."""
        return "patients with " + " or ".join(self.not_covered)

    @property
    def _state_with_report(self) -> tuple[Mapping[str, np.ndarray], Mapping[str, Any]]:
        return self.state[0], {**self.state[1], "report": self.report}

    @cached_property
    def cutoff(self) -> Threshold:
        return import_threshold(self._state_with_report[1])

    @property
    def threshold(self) -> float:
        return self.cutoff.value

    @cached_property
    def fitted(self) -> FittedModel:
        """The parameters for scoring. They skip input checks, which `Features` has done."""
        return import_model(*self.state)

    @cached_property
    def score(self) -> "model_core.Score":
        return model_core.Score.from_state(*self._state_with_report)

    @cached_property
    def anchor_columns(self) -> dict[str, list[int]]:
        """The columns that each anchor adds up."""
        columns = self.features.columns
        sums = np.arange(len(columns)) if self.fitted.sums is None else self.fitted.sums
        selecting = [anchor.name for anchor in self.lab_anchors if anchor.limit is not None]
        return {
            anchor: np.flatnonzero(sums == columns.index(anchor)).tolist()
            for anchor in (*self.anchors, *selecting)
        }

    @property
    def lab_anchors(self) -> Sequence[LabAnchor]:
        return self.features.labs.anchors if self.features.labs else ()

    @cached_property
    def restriction(self) -> Restriction:
        return Restriction(self.config.restrict, self.features.covariates)

    @cached_property
    def value_watch(self) -> ValueWatch:
        return ValueWatch(self.features, self.report.get("feed"))

    @cached_property
    def _all_anchor_columns(self) -> frozenset[int]:
        return frozenset(j for columns in self.anchor_columns.values() for j in columns)

    @property
    def rank(self) -> int:
        return self.fitted.loadings.rank

    @property
    def codes(self) -> tuple[str, ...]:
        return self.features.codes

    def expected_inputs(self) -> ExpectedInputs:
        return ExpectedInputs(
            codes=list(self.codes),
            anchors=list(self.anchors),
            covariates=[covariate.describe() for covariate in self.features.covariates],
            mapped_codes=len(self.features.code_map),
            window_days_before=self.config.window_days_before,
            window_days_after=self.config.window_days_after,
            count_days=self.config.count_days,
            time_zone=self.config.time_zone,
            counting=self.features.counting.model_dump(exclude=LATER_FIELDS),
            more_counting=self.features.counting.model_dump(include=LATER_FIELDS),
            names=dict(self.names),
            anchor_rules=rules.model_dump() if (rules := self.features.anchor_rules) else None,
            case_sensitive_codes=self.config.case_sensitive_codes,
            measurements=self.features.describe_analytes(),
            measurement_columns=self.config.measurements,
            lab_anchors=[anchor.name for anchor in self.lab_anchors],
        )

    def describe(self) -> ModelDescription:
        """Return the model's metadata, ready for JSON."""
        return {
            "config": self.config.model_dump(mode="json"),
            "inputs": self.expected_inputs(),
            "report": self.report,
            "lineage": self.lineage.copy(),
        }

    def score_patients(
        self,
        patients: Sequence[Patient],
        *,
        explain: bool = False,
        uncertainty: bool = False,
        counted: bool = False,
    ) -> list[PatientScore | CohortError]:
        """Return a score or an error for each patient, in order. Patients are independent."""
        results: dict[int, PatientScore | CohortError] = {}
        valid: dict[int, EncodedPatient] = {}
        for position, patient in enumerate(patients):
            try:
                valid[position] = self.features.encode_patient(patient)
            except CohortError as error:
                results[position] = error
        if valid:
            ids = [patients[position].patient_id for position in valid]
            scores = self._score(list(valid.values()), ids, explain, uncertainty)
            results.update(zip(valid, scores, strict=True))
        for position, encoded in valid.items():
            derivation, score = patients[position].derivation, results[position]
            if (counted or derivation) and isinstance(score, PatientScore):
                score.counted = list_counted_inputs(self.features, self.config, encoded, derivation)
        return [results[position] for position in range(len(patients))]

    def phenotype(
        self, inputs: Counts, covariates: np.ndarray, uncertainty: bool = False
    ) -> tuple[Phenotypes, np.ndarray]:
        """Score encoded rows, and say which meet the restriction. γ is zero for the others."""
        scores = self.fitted.phenotype(inputs, covariates, uncertainty, None)
        is_eligible = self.restriction.eligible(covariates)
        if self.restriction:
            scores.gamma[~is_eligible], scores.log_odds[~is_eligible] = 0, -np.inf
            scores.unusual[~is_eligible] = scores.unreviewed[~is_eligible] = False
            if (by_level := scores.level_probabilities) is not None:
                by_level[~is_eligible] = np.arange(by_level.shape[1]) == 0
        return scores, is_eligible

    def _score(
        self,
        patients: list[EncodedPatient],
        ids: list[str | None],
        explain: bool,
        uncertainty: bool,
    ) -> list[PatientScore | CohortError]:
        covariates = np.array([patient.covariates for patient in patients])
        inputs = self.features.stack(patients)
        phenotypes, is_eligible = self.phenotype(inputs, covariates, uncertainty)
        gammas, embeddings = phenotypes.gamma.tolist(), phenotypes.embedding.tolist()
        flags = self.cutoff.flags(phenotypes.log_odds).tolist()
        embedding_sds = (
            None if phenotypes.embedding_sd is None else phenotypes.embedding_sd.tolist()
        )
        scores: list[PatientScore | CohortError] = []
        for row, patient in enumerate(patients):
            gamma, embedding_sd = gammas[row], embedding_sds and embedding_sds[row]
            if not math.isfinite(gamma + sum(embeddings[row]) + sum(embedding_sd or ())):
                scores.append(CohortError(NOT_FINITE, "counts"))
                continue
            if not is_eligible[row]:
                patient.warnings.append(
                    CohortWarning.not_eligible(NOT_ELIGIBLE.format(self.restriction.description))
                )
            elif self.caveat:
                patient.warnings.append(ModelWarning.not_validated(self.caveat))
            if phenotypes.unreviewed[row]:
                patient.warnings.append(
                    CohortWarning.unreviewed_patients(
                        UNREVIEWED.format(self.unreviewed_description)
                    )
                )
            if not phenotypes.converged[row]:
                patient.warnings.append(ModelWarning.not_converged(NOT_CONVERGED))
            if phenotypes.unusual[row]:
                patient.warnings.append(CohortWarning.unusual_patients(UNUSUAL))
            tails = self.value_watch.check(patient)
            explanation, levels = None, None
            if phenotypes.level_probabilities is not None:
                by_level = phenotypes.level_probabilities[row].tolist()
                levels = dict(zip(self.config.levels, by_level, strict=True))
            if explain:
                shown = self.features.values_sent(patient)
                explanation = self.explain(inputs[[row]], covariates[[row]], shown)
            scores.append(
                PatientScore(
                    ids[row],
                    gamma,
                    int(flags[row]),
                    self.threshold,
                    embeddings[row],
                    patient.unknown_codes,
                    [warning["message"] for warning in patient.warnings],
                    embedding_sd,
                    explanation,
                    drift_contribution=DriftContribution(
                        gamma,
                        flags[row],
                        *patient.presence_counts,
                        self._all_anchor_columns.intersection(patient.columns),
                        tails,
                    )
                    if is_eligible[row]
                    else None,
                    levels=levels,
                )
            )
        return scores

    def explain(
        self, inputs: Counts, covariates: np.ndarray, lab_values: Mapping[str, ShownValue]
    ) -> ScoreExplanation:
        """Explain the score of one encoded row."""
        if not self.restriction.eligible(covariates)[0]:
            return ScoreExplanation(codes=[], covariates=[])
        return explain_patient(
            self.fitted, self.features, self.names, inputs, covariates, lab_values
        )

    def patient_from_bundle(
        self,
        bundle: Any,
        *,
        index_date: date | None = None,
        covariates: Mapping[str, Any] | None = None,
        time_zone: str | None = None,
    ) -> Patient:
        """Count a FHIR Bundle. `covariates` adds to or overrides those derived from it."""
        options = self.config.model_copy(update={"time_zone": time_zone or self.config.time_zone})
        anchors = [
            self.codes[column] for column in self._all_anchor_columns if column < len(self.codes)
        ]
        return read_bundle(bundle, self.features, anchors, options, index_date, covariates or {})

    def to_bytes(self) -> bytes:
        """Return a complete model file."""
        return pack(MANIFEST, self._manifest().model_dump(), self.state[0])

    def to_member_bytes(self) -> bytes:
        """Return the model without the part that it shares with its panel."""
        assert self.shared is not None
        return pack(MANIFEST, *self.shared.remove_from(self._manifest(), self.state[0]))

    def _manifest(self) -> Manifest:
        settings = self.state[1]
        return Manifest(
            format=FORMAT,
            config=self.config,
            codes=list(self.codes),
            anchors=self.anchors,
            covariates=list(self.features.covariates),
            code_map={code: list(targets) for code, targets in self.features.code_map.items()},
            score={name: value for name, value in settings.items() if name != "report"},
            report=dict(self.report),
            lineage=self.lineage,
            patterns=list(self.features.patterns),
            sketches=list(self.chart_sketches),
            counting=self.features.counting,
            names=dict(self.names),
            anchor_rules=self.features.anchor_rules,
            analytes=list(self.features.labs.analytes) if self.features.labs else [],
            lab_anchors=list(self.lab_anchors),
        )

    @classmethod
    def from_bytes(
        cls,
        data: bytes,
        limits: ReadLimits = ReadLimits(),  # noqa: B008
        shared: SharedPart | None = None,
    ) -> "PhenotypeModel":
        """Load a model file or, with its panel's `shared` part, the result of `to_member_bytes`."""
        if has_member(data, PANEL_INDEX):
            raise CohortError(
                "This file holds a panel of models, and one model is needed. Save one of its "
                "members by itself, as with `score-ehr panel FILE --extract NAME --out ONE.model`.",
                "model",
            )
        fields, arrays = unpack(MANIFEST, data, limits)
        if shared is not None:
            fields, arrays = shared.add_to(fields, arrays)
        manifest = read_manifest(fields, limits)
        features = Features(
            manifest.codes,
            manifest.covariates,
            manifest.code_map,
            manifest.patterns,
            manifest.config,
            manifest.counting
            or CountingRules.from_format_1(manifest.report["data"]["layout"], manifest.config),
            manifest.anchor_rules,
        ).with_labs(manifest.analytes, manifest.lab_anchors)
        blank = Patient({}, dict.fromkeys(covariate.name for covariate in manifest.covariates))
        try:
            # Model format 1 stores only the names of the anchors.
            anchors = [manifest.codes.index(anchor) for anchor in manifest.anchors]
            values = dict(manifest.score)
            values.setdefault("anchors", anchors)
            model = cls(
                (arrays, values),
                features,
                manifest.anchors,
                manifest.config,
                manifest.report,
                manifest.lineage,
                manifest.sketches,
                manifest.names,
                None if shared else hashlib.sha256(data).hexdigest(),
                shared,
            )
            if values.get("levels", []) != manifest.config.levels:
                raise ValueError("its levels differ from those of its options")
            # A trial score checks that the arrays match the features and give a finite result.
            (trial,) = model.score_patients([blank])
            if isinstance(trial, CohortError):
                raise ValueError("its parameters do not give a finite score")
        except (ValueError, LookupError, TypeError) as error:
            raise damaged(str(error)) from None
        return model
