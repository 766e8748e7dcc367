"""The template filters, which format values for display."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, date, datetime
from typing import Any

from markupsafe import Markup, escape

from app.store.jobs import JobRecord
from app.web.uploads import COHORT_PARTS
from model_core.validation.schema import Estimate
from score_ehr.io.lab_values import format_value
from score_ehr.options import SERVICE_OPTIONS, TrainingConfig
from score_ehr.report import card, raw_tables
from score_ehr.table_mapping import TableMapping

MISSING = "–"
# The fields of the form that starts a review round. A training option's label is its own `title`.
_ROUND_LABELS = {
    "count": "Charts to draw",
    "double_share": "Percentage reviewed twice",
    "link": "Link to the EHR",
}
ACTIONS = {
    "score": "Scored a patient",
    "score.bulk": "Started scoring a file",
    "train": "Started training",
    "version.create": "Created a version",
    "promote": "Promoted or rolled back",
    "alias.delete": "Deleted an alias",
    "audit.export": "Exported the audit trail",
    "audit.prune": "Pruned the audit trail",
    "cancel": "Cancelled a job",
    "upload": "Uploaded a cohort",
    "inspect": "Inspected a cohort",
    "find_anchors": "Searched a cohort for anchors",
    "delete": "Deleted a cohort",
    "evaluate": "Evaluated a version",
    "suggest": "Requested chart suggestions",
    "sample": "Drew charts for review",
    "recalibrate": "Recalibrated a version",
    "round.create": "Started a review round",
    "round.extend": "Drew more charts",
    "round.worksheet": "Downloaded a worksheet",
    "round.import": "Uploaded a worksheet",
    "review.list": "Listed a round's charts",
    "review.view": "Opened a chart",
    "review.answer": "Answered a chart",
    "review.settle": "Set a chart's final answer",
    "flagged.view": "Viewed a flagged patient",
    "download": "Downloaded scores",
    "export": "Exported a version",
    "import": "Imported a version",
    "key.create": "Created a key",
    "key.revoke": "Revoked a key",
    "sign_in": "Signed in",
    "sign_out": "Signed out",
}
_NAMES = (*TrainingConfig.model_fields, *TableMapping.model_fields, *COHORT_PARTS, "sample")
_NAME_IN_BACKTICKS = re.compile(f"`({'|'.join(_NAMES)})`")
_LAYOUTS = {
    "wide": "Wide table",
    "long": "Long table",
    "tables": "Raw tables",
    "omop": "OMOP CDM",
    "meds": "MEDS",
    "fhir": "FHIR",
}
_TRANSFORMS = {
    "none": "Not transformed",
    "log2": "On a log scale",
    "loglog2": "On a double log scale",
}


def figure(value: float | None, digits: int = 2) -> str:
    return MISSING if value is None else f"{value:,.{digits}f}".replace("-", "−")


def signed(value: float, digits: int = 2) -> str:
    rounded = round(value, digits)
    sign = "+" if rounded > 0 else ""
    return sign + figure(rounded or 0, digits)  # `or 0` avoids a negative zero


def percent(share: float | None, digits: int = 0) -> str:
    """Format a fraction as a percentage, without ever rounding it to 0% or 100%."""
    if share is None:
        return MISSING
    step = 10 ** -(digits + 2)
    if 0 < share < step:
        return f"<{step:.{digits}%}"
    return f">{1 - step:.{digits}%}" if 1 - step < share < 1 else f"{share:.{digits}%}"


def percent_range(estimate: Estimate, digits: int = 0) -> str:
    """Format an interval as percentages. A limit near 0% or 100% is rounded outwards."""
    step = 10 ** -(digits + 2)
    low, high = min(estimate["low"], 1 - step), max(estimate["high"], step)
    return f"{100 * low:.{digits}f}–{high:.{digits}%}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def day(at: date) -> str:
    return f"{at.day} {at:%b %Y}"


def timestamp(at: datetime, seconds: bool = False) -> str:
    at = at.astimezone(UTC)
    time_format = "%H:%M:%S" if seconds else "%H:%M"
    return f"{day(at)}, {at:{time_format}} UTC"


def plain(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {plain(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(plain, value)) or MISSING
    return MISSING if value is None else str(value)


def setting(value: Any) -> str:
    """Format the value of an option. The value of `sources` has fields for each table."""
    if not isinstance(value, Mapping):
        return plain(value)
    return "; ".join(
        f"{table} ({plain({name: item for name, item in fields.items() if item})})"
        for table, fields in value.items()
    )


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def message(text: str) -> Markup:
    """Escape a message for HTML, and show the option and command names in backticks as code."""
    return Markup(_NAME_IN_BACKTICKS.sub(r"<code>\1</code>", str(escape(text))))


def humanize(name: str) -> str:
    return name.replace("_", " ").capitalize()


def field_label(name: str) -> str:
    """Return the label of a form field: the option's title, or else its name in words."""
    option = TrainingConfig.model_fields.get(name)
    if option is not None and option.title:
        return option.title
    return _ROUND_LABELS.get(name) or humanize(name)


def non_default_options(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that affect the model and differ from their defaults."""
    return {
        name: config[name]
        for name, field in TrainingConfig.model_fields.items()
        if name in config
        and name not in ("model", *SERVICE_OPTIONS)
        and config[name] != field.get_default(call_default_factory=True)
    }


def job_title(job: JobRecord) -> str:
    if job.kind == "score":
        return f"Score a file with {job.model}"
    if not (phenotypes := job.config.get("phenotypes")):
        return f"Train {job.model}"
    subject = counted(len(phenotypes), "phenotype")
    if member := job.config.get("add_to"):
        return f"Add {subject} to the panel of {member}"
    return f"Train {job.model}: {subject}"


FILTERS: dict[str, Callable[..., Any]] = {
    "job_title": job_title,
    "action": lambda name: ACTIONS.get(name, name),
    "layout": lambda name: _LAYOUTS.get(name, name),
    "transform": lambda name: _TRANSFORMS.get(name, name),
    "number": lambda value: figure(value, 0),
    "figure": figure,
    "signed": signed,
    "percent": percent,
    "counted": counted,
    "day": day,
    "timestamp": timestamp,
    "lab_value": lambda result: format_value(result["value"], result["unit"]),
    "plain": plain,
    "setting": setting,
    "mappings_table": raw_tables.mappings_table,
    "sentence": sentence,
    "message": message,
    "humanize": humanize,
    "field_label": field_label,
    "percent_range": percent_range,
    "non_default_options": non_default_options,
    "rule": lambda name: sentence(card.RULES[name])[:-1],
    "compared": lambda name: sentence(card.COMPARED.get(name) or name)[:-1],
    "describe_answers": card.describe_answers,
    "describe_anchors": card.describe_anchors,
    "describe_levels": card.describe_levels,
    "describe_list": card.describe_list,
    "describe_threshold": card.describe_threshold,
    "describe_recalibration": card.describe_recalibration,
}
