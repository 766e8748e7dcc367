"""The arguments that name files, and what the commands that take them share."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import report_tables
from app.cli.terminal import fail
from score_ehr.report.card import Card, Figures

if TYPE_CHECKING:
    from score_ehr.io.cohort_files import CohortFiles
    from score_ehr.scoring.phenotype_model import PhenotypeModel

Cohort = Annotated[
    Path,
    typer.Argument(help="A wide or long table, or a folder or zip of OMOP, MEDS or FHIR files."),
]
Model = Annotated[Path, typer.Argument(help="A model file, from `fit` or exported by a server.")]
Patients = Annotated[
    Path | None,
    typer.Option(help="Labels, covariates and index dates; or the charts that `sample` drew."),
]
Embeddings = Annotated[Path | None, typer.Option(help="Pre-trained embeddings of the codes.")]
CodeMap = Annotated[Path | None, typer.Option(help="A table from your codes to the model's.")]
CodeNames = Annotated[Path | None, typer.Option(help="A table of what each code means.")]
Charts = Annotated[
    Path | None,
    typer.Option(help="Reviewed charts, as `sample` lists them, if --patients is another file."),
]
TableOut = Annotated[Path, typer.Option(help="Where to write: Parquet if *.parquet, else CSV.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


@contextmanager
def plain_errors() -> Iterator[None]:
    from score_ehr.errors import CohortError

    try:
        yield
    except CohortError as error:
        fail(error.message)
    except MemoryError:
        fail("there is not enough memory for these files.")
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))


def check_out(out: Path, *inputs: Path | None, flag: str = "--out") -> None:
    """Before the work, so that a long fit is not lost to a typing mistake."""
    if out.is_dir() or not out.parent.is_dir():
        fail(f"{flag}: {out} must be a file in a folder that exists.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        fail(f"{flag}: {out} is one of the inputs, and would be overwritten.")


def cohort_files(cohort: Path, patients: Path | None, **others: Path | None) -> "CohortFiles":
    from score_ehr.io.cohort_files import CohortFiles

    return CohortFiles(cohort, patients, **others)


def load_model(path: Path) -> "PhenotypeModel":
    from score_ehr.scoring.phenotype_model import PhenotypeModel

    return PhenotypeModel.from_bytes(path.read_bytes())


def show(figures: Figures, card_of: Callable[[Figures], Card], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(figures, indent=2))
    else:
        report_tables.show(card_of(figures))
