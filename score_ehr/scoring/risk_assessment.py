"""Express scores and errors as FHIR R4 resources."""

import re
from datetime import UTC, datetime
from typing import Any

from score_ehr.errors import format_examples
from score_ehr.io.lab_values import ShownValue
from score_ehr.scoring.patient_score import Counted, PatientScore

COUNTED = "urn:score-ehr:counted"
_FHIR_ID = re.compile(r"[A-Za-z0-9.-]{1,64}")
_ISSUE_TYPES = {
    400: "structure",
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    409: "conflict",
    413: "too-long",
    415: "not-supported",
    422: "invalid",
    429: "throttled",
    503: "transient",
}


def risk_assessment(
    score: PatientScore, *, model: str, version: int, counted: bool = False
) -> dict[str, Any]:
    """Return a score as a RiskAssessment, with its window and totals.

    With `counted`, it also lists each count, lab value and covariate.
    """
    side = "at or above" if score.predicted_label else "below"
    notes = list(score.warnings)
    if score.unknown_codes:
        notes.append(
            f"Codes that the model does not know: {format_examples(score.unknown_codes, 20)}."
        )
    assessment: dict[str, Any] = {
        "resourceType": "RiskAssessment",
        "status": "final",
        "subject": _subject(score.patient_id),
        "occurrenceDateTime": datetime.now(UTC).isoformat(timespec="seconds"),
        "method": {"text": f"score-ehr model {model}, version {version}"},
        "prediction": [
            {
                "outcome": {"text": model},
                "probabilityDecimal": 100 * score.gamma,  # R4 takes a percentage
                "rationale": f"The probability is {side} the threshold of {score.threshold:.1%}.",
            }
        ],
    }
    if score.counted is not None:
        assessment["basis"] = [{"display": _describe_basis(score.counted)}]
        assessment["extension"] = [
            {"url": COUNTED, "extension": _counted_extensions(score.counted, counted)}
        ]
    if notes:  # FHIR allows no empty array
        assessment["note"] = [{"text": note} for note in notes]
    return assessment


def _describe_basis(counted: Counted) -> str:
    """Summarise in words which resources were counted."""
    start, end = counted["window"]["start"], counted["window"]["end"]
    limits = [f"{words} {day}" for words, day in (("from", start), ("up to", end)) if day]
    when = " ".join(limits) or "of any date"
    counts, skipped = counted["counts"], sum(counted.get("resources_not_counted", {}).values())
    return (
        f"{counted.get('resources_counted', 0):,} resources {when}, which give a total count of "
        f"{sum(counts.values()):,} in {len(counts):,} of the model's codes. {skipped:,} other "
        "resources are not counted."
    )


def _counted_extensions(counted: Counted, list_values: bool) -> list[dict[str, Any]]:
    """Return the sub-extensions that describe what was counted."""

    def named_value(url: str, name: str, value: float | str | None) -> dict[str, Any]:
        kind = "valueString" if isinstance(value, str) else "valueDecimal"
        parts: list[dict[str, Any]] = [{"url": "name", "valueString": name}]
        if value is not None:
            parts.append({"url": "value", kind: value})
        return {"url": url, "extension": parts}

    def measurement(code: str, shown: ShownValue) -> dict[str, Any]:
        entry = named_value("measurement", code, shown["value"])
        if shown["unit"]:
            entry["extension"].append({"url": "unit", "valueString": shown["unit"]})
        return entry

    window, counts = counted["window"], counted["counts"]
    period = {
        side: day for side, day in (("start", window["start"]), ("end", window["end"])) if day
    }
    parts: list[dict[str, Any]] = []
    if period:
        parts.append({"url": "window", "valuePeriod": period})
    totals = {
        "resources": counted.get("resources_counted", 0),
        "codes": len(counts),
        "total": sum(counts.values()),
    }
    parts += [{"url": url, "valueInteger": number} for url, number in totals.items()]
    parts += [
        named_value("notCounted", *item)
        for item in counted.get("resources_not_counted", {}).items()
    ]
    if list_values:
        parts += [named_value("count", *item) for item in counts.items()]
        parts += [measurement(*item) for item in counted.get("measurements", {}).items()]
        parts += [named_value("covariate", *item) for item in counted["covariates"].items()]
    return parts


def _subject(patient_id: str | None) -> dict[str, Any]:
    if patient_id and _FHIR_ID.fullmatch(patient_id):
        return {"reference": f"Patient/{patient_id}"}
    return {"type": "Patient", "display": "The Bundle's patient, who has no valid id"}


def operation_outcome(message: str, *, status: int, field: str | None = None) -> dict[str, Any]:
    issue: dict[str, Any] = {
        "severity": "error",
        "code": _ISSUE_TYPES.get(status, "exception" if status >= 500 else "processing"),
        "diagnostics": message,
    }
    if field == "bundle":
        issue["expression"] = ["Bundle"]
    elif field:  # `expression` is for FHIRPath only
        issue["details"] = {"text": f"Invalid field: {field}"}
    return {"resourceType": "OperationOutcome", "issue": [issue]}
