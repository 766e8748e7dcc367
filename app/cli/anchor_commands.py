"""The command anchors, which needs no server. Slow imports are inside it, so --help is fast."""

from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import ValidationError

from app.cli.file_arguments import (
    AnchorsFile,
    AsJson,
    Charts,
    CodeMap,
    CodeNames,
    Cohort,
    Patients,
    add_anchors,
    cohort_files,
)
from app.cli.flags import flag_name, with_flags
from app.cli.report_tables import print_result
from app.cli.terminal import exit_on_input_error, fail
from score_ehr.io.option_errors import first_cause
from score_ehr.options import SERVICE_OPTIONS, TrainingConfig
from score_ehr.report.card import Card, CardTable
from score_ehr.workflows.anchor_query import DEFAULT_LIMIT, AnchorQuery

if TYPE_CHECKING:
    from score_ehr.workflows.find_anchors import FoundAnchors

commands = typer.Typer()


@commands.command()
@with_flags(TrainingConfig, without=SERVICE_OPTIONS)
def anchors(
    cohort: Cohort,
    *,
    config: TrainingConfig,
    search: Annotated[
        str | None, typer.Option(help="Words of a code's name, or the start of a code.")
    ] = None,
    like: Annotated[
        list[str] | None,
        typer.Option(help="An anchor that you have chosen. Repeat the flag for each one."),
    ] = None,
    limit: Annotated[int, typer.Option(help="The most results to list.")] = DEFAULT_LIMIT,
    patients: Patients = None,
    code_map: CodeMap = None,
    charts: Charts = None,
    code_names: CodeNames = None,
    anchors_file: AnchorsFile = None,
    as_json: AsJson = False,
) -> None:
    """Search for possible anchors, or list the codes that go with those you have chosen."""
    from score_ehr.workflows.find_anchors import find_anchors_in_files

    config = add_anchors(config, anchors_file)
    if not ((search or "").strip() or like or config.anchors):
        fail("give words to --search for, or an anchor that you have chosen as --like.")
    stated = {name: getattr(config, name) for name in config.model_fields_set}
    try:
        query = AnchorQuery(**stated, search=search, like=like or [], limit=limit)
    except ValidationError as error:
        fail(f"{flag_name(str(error.errors()[0]['loc'][0]))}: {first_cause(error)}")
    files = cohort_files(cohort, patients, code_map=code_map, charts=charts, code_names=code_names)
    with exit_on_input_error():
        found = find_anchors_in_files(files, query)
    print_result(found, _card, as_json)


def _card(found: "FoundAnchors") -> Card:
    chosen, lines = found["chosen_patients"], list(found["notes"])
    if chosen is not None:
        lines.append(
            f"{chosen:,} of {found['patients']:,} patients have a chosen anchor. The overlap is "
            "how many of a code's patients are among them."
        )
    rows = [dict(row) for row in found["anchors"]]
    columns = ("anchor", "patients", "overlap", "reason", "name")
    header = [column for column in columns if any(row[column] is not None for row in rows)]
    cells = ([row[column] for column in header] for row in rows)
    more = f"{found['more']:,} more match. Raise --limit, or add a word." if found["more"] else None
    return Card(lines, [CardTable.of("Possible anchors", header, cells)], found["warnings"], more)
