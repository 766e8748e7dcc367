"""The part of the training form that searches for anchors and suggests related codes."""

from dataclasses import dataclass

from fastapi import Request

from app.console.form_protection import Fields
from app.console.forms import FORM_ERRORS
from app.console.training_form import config_from_form
from app.service import cohort_analysis
from app.service.operation_arguments import UploadedFiles
from app.web.dependencies import get_services
from app.web.disconnects import while_connected
from app.web.http_errors import to_problem, validated
from score_ehr.workflows.anchor_query import AnchorQuery
from score_ehr.workflows.find_anchors import FoundAnchors

_TICKED = "add_anchor."
_LIMIT = 15


@dataclass(frozen=True)
class AnchorResults:
    found: FoundAnchors | None = None
    message: str | None = None  # why there is no answer


def with_ticked_anchors(fields: Fields) -> Fields:
    """Add the results that the user ticked to the anchors. JavaScript has already done so."""
    ticked = [value for name, value in fields.items() if name.startswith(_TICKED)]
    if not ticked:
        return fields
    anchors = dict.fromkeys([*fields.get("anchors", "").splitlines(), *ticked])
    return fields | {"anchors": "\n".join(anchors)}


async def find_from_form(request: Request, fields: Fields, dataset_id: str) -> AnchorResults | None:
    """Answer the form's Search or Suggest button, or return None if neither was pressed."""
    action = fields.get("action")
    if action not in ("search", "suggest"):
        return None
    search = fields.get("anchor_search", "").strip() if action == "search" else None
    if search == "":
        return AnchorResults(message="Type a name or a code to search for.")
    try:
        config = config_from_form(fields, dataset_id)
        if not (search or config.anchors):
            return AnchorResults(
                message="Choose an anchor first, to see the codes that go with it."
            )
        stated = {name: getattr(config, name) for name in config.model_fields_set}
        query = validated(AnchorQuery, stated | {"search": search, "limit": _LIMIT})
        services, files = get_services(request), UploadedFiles()
        answer = cohort_analysis.find_anchors(services, request.user, files, query)
        return AnchorResults(await while_connected(request, answer))
    except FORM_ERRORS as error:
        return AnchorResults(message=to_problem(error).detail)
