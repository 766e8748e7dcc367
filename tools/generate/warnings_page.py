"""Generate the manual's list of warnings from the catalogue."""

from typing import get_args

from model_core.diagnostics import Scope, Severity
from score_ehr.diagnostics import CATALOGUE
from tools.generate import markdown

_INTRODUCTION = """\
A warning describes something that you should know before you trust a model or its scores. It does
not stop the work. Each warning has a `code`, which never changes between releases, and a `message`,
which gives the details for your data.

Warnings appear in these places:

- The [report](report.md) and the results of `inspect` and `evaluate` have a list `warnings`. Each
  item has a `code` and a `message`.
- The command line and the [console](console.md) show them beside the result.
- [Python](python.md) issues each as a `ScoreWarning`, with the code in its `code` attribute.
- The [HTTP response](api.md) for a single patient also has a list `warnings`, but each item is only
  the message, without its code.

The **scope** of a warning says what it is about. This page has one table for each scope.
The **severity** says how much it matters:

- **high**: the model, its figures or its scores may be wrong. Find the cause before you use them.
- **medium**: the result may be affected. Check that the message describes what you intended.
- **low**: for your information. Usually no action is needed."""

# The heading and the first paragraph of each scope's section.
_SECTIONS: dict[Scope, tuple[str, str]] = {
    "data": ("Data", "These warnings are about how the files were read and what was counted."),
    "fit": ("Fit", "These warnings are about the training of the model."),
    "charts": (
        "Charts",
        "These warnings are about the reviewed charts and their labels. Recalibration with new "
        "charts replaces them.",
    ),
    "performance": (
        "Performance",
        "These warnings are about how well the model performs. Recalibration checks them again.",
    ),
    "scoring": ("Scoring", "These warnings are about the patients who are being scored."),
}


def warnings_page() -> str:
    blocks = [_INTRODUCTION]
    for scope in get_args(Scope):
        heading, summary = _SECTIONS[scope]
        rows = [
            (f"`{warning.name}`", severity, warning.meaning)
            for severity in get_args(Severity)
            for warning in CATALOGUE
            if (warning.scope, warning.severity) == (scope, severity)
        ]
        blocks += [f"## {heading}", summary, markdown.table(("Code", "Severity", "Meaning"), rows)]
    return markdown.page("Warnings", "score_ehr/diagnostics.py", blocks)
