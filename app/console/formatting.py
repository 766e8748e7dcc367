"""Values as a reader wants to see them. These are the templates' filters."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

from markupsafe import Markup, escape

from score_ehr.options import SERVICE_OPTIONS, TrainingConfig
from score_ehr.report import card

NOTHING = "–"
SETTINGS = {
    "id": "Patient id column",
    "label": "Label column",
    "log_covariates": "Covariates on a log scale",
    "text_covariates": "Text covariates",
    "anchors": "Anchor codes",
    "ignore": "Columns or codes to ignore",
    "max_em_steps": "Most EM steps",
    "k_m": "Bound on log-rate shifts",
    "k_b": "Bound on coefficients",
    "cross_validate": "Cross-validate",
    "min_patients": "Fewest patients for a code",
    "prevalence": "Known prevalence",
    "target_ppv": "Target PPV",
    "listed_only": "Listed patients only",
    "drop_unmapped": "Drop unmapped codes",
    "case_sensitive_codes": "Case-sensitive codes",
    "index_date": "Index date column",
    "window_days_before": "Days before the index date",
    "window_days_after": "Days after the index date",
    "count_days": "Count a code once a day",
    "dataset_id": "Stored cohort",
    "count": "Charts to draw",
    "double_share": "Reviewed twice",
    "link": "Link into the EHR",
    "decimal": "Decimal mark",
}
ACTIONS = {
    "score": "Scored a patient",
    "score.bulk": "Started scoring a file",
    "train": "Started training",
    "version.create": "Made a version",
    "promote": "Promoted or rolled back",
    "alias.delete": "Deleted an alias",
    "audit.export": "Exported the audit",
    "audit.prune": "Pruned the audit",
    "cancel": "Cancelled a job",
    "upload": "Uploaded a cohort",
    "inspect": "Checked a cohort",
    "delete": "Deleted a cohort",
    "evaluate": "Evaluated a version",
    "suggest": "Asked for charts to review",
    "sample": "Drew charts for review",
    "recalibrate": "Recalibrated a version",
    "round.create": "Started a review round",
    "round.extend": "Drew more charts",
    "round.worksheet": "Downloaded a worksheet",
    "round.import": "Uploaded a worksheet",
    "review.list": "Listed a round's charts",
    "review.view": "Opened a chart",
    "review.answer": "Answered a chart",
    "review.settle": "Settled a chart",
    "flagged.view": "Saw a flagged patient",
    "download": "Downloaded scores",
    "export": "Exported a version",
    "import": "Imported a version",
    "key.create": "Created a key",
    "key.revoke": "Revoked a key",
    "sign_in": "Signed in",
    "sign_out": "Signed out",
}
_OPTION = re.compile(f"`({'|'.join([*TrainingConfig.model_fields, 'sample'])})`")
_LAYOUTS = {
    "wide": "Wide table",
    "long": "Long table",
    "omop": "OMOP CDM",
    "meds": "MEDS",
    "fhir": "FHIR",
}
_TRANSFORMS = {"none": "As given", "log2": "On a log scale", "loglog2": "On a double log scale"}


def figure(value: float | None, digits: int = 2) -> str:
    return NOTHING if value is None else f"{value:,.{digits}f}".replace("-", "−")


def signed(value: float, digits: int = 2) -> str:
    rounded = round(value, digits)
    return "+" * (rounded > 0) + figure(rounded or 0, digits)


def percent(share: float | None, digits: int = 0) -> str:
    """Rounding never turns nearly none into none, or nearly all into all."""
    if share is None:
        return NOTHING
    step = 10 ** -(digits + 2)
    if 0 < share < step:
        return f"<{step:.{digits}%}"
    return f">{1 - step:.{digits}%}" if 1 - step < share < 1 else f"{share:.{digits}%}"


def percent_range(estimate: Mapping[str, float], digits: int = 0) -> str:
    """An end that is nearly none or nearly all is rounded outwards."""
    step = 10 ** -(digits + 2)
    low, high = min(estimate["low"], 1 - step), max(estimate["high"], step)
    return f"{100 * low:.{digits}f}–{high:.{digits}%}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def moment(at: datetime, seconds: bool = False) -> str:
    at = at.astimezone(UTC)
    return f"{at.day} {at:%b %Y, %H:%M}{f':{at:%S}' if seconds else ''} UTC"


def plain(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {plain(each)}" for name, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(plain, value)) or NOTHING
    return NOTHING if value is None else str(value)


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def message(text: str) -> Markup:
    """Messages name an option or a command in backticks. All else is escaped."""
    return Markup(_OPTION.sub(r"<code>\1</code>", str(escape(text))))


def setting(name: str) -> str:
    return SETTINGS.get(name) or name.replace("_", " ").capitalize()


def chosen_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Those that shape the model, and were not left at their defaults."""
    return {
        name: config[name]
        for name, field in TrainingConfig.model_fields.items()
        if config.get(name, field.default) != field.default
        and name not in ("model", *SERVICE_OPTIONS)
    }


FILTERS: dict[str, Callable[..., Any]] = {
    "action": lambda name: ACTIONS.get(name, name),
    "layout": lambda name: _LAYOUTS.get(name, name),
    "transform": lambda name: _TRANSFORMS.get(name, name),
    "number": lambda value: figure(value, 0),
    **{
        each.__name__: each
        for each in (figure, signed, percent, counted, moment, plain, sentence, message, setting)
    },
    "percent_range": percent_range,
    "chosen_settings": chosen_settings,
    "rule": lambda name: sentence(card.RULES[name])[:-1],
    "compared": lambda name: sentence(card.COMPARED.get(name) or name)[:-1],
    "about_answers": card.describe_answers,
    "about_anchors": card.describe_anchors,
    "about_list": card.describe_list,
    "about_threshold": card.describe_threshold,
    "about_recalibration": card.describe_recalibration,
}
