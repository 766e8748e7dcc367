"""The file arguments that several commands share, and the functions that check and open them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from app.cli.terminal import exit_on_input_error, fail, warn
from score_ehr.options import TrainingConfig

if TYPE_CHECKING:
    from score_ehr.io.cohort_files import CohortFiles
    from score_ehr.scoring.phenotype_model import PhenotypeModel

Config = TypeVar("Config", bound=TrainingConfig)

Cohort = Annotated[
    Path,
    typer.Argument(
        help="A wide or long table; a folder or zip of raw tables or of OMOP, MEDS or FHIR files; "
        "or env:VARIABLE, for the database whose address is in that environment variable."
    ),
]
Model = Annotated[Path, typer.Argument(help="A model file, from `fit` or exported by a server.")]
Patients = Annotated[
    Path | None,
    typer.Option(help="A table of labels, covariates and index dates, or a file from `sample`."),
]
Embeddings = Annotated[Path | None, typer.Option(help="Pre-trained embeddings of the codes.")]
CodeMap = Annotated[Path | None, typer.Option(help="A table that maps your codes to model codes.")]
CodeNames = Annotated[Path | None, typer.Option(help="A table of codes and their names.")]
Charts = Annotated[
    Path | None,
    typer.Option(help="The reviewed file from `sample`, if --patients is used for another file."),
]
AnchorsFile = Annotated[
    Path | None,
    typer.Option(help="A list of codes, as text or a table. They are added to --anchors."),
]
TableOut = Annotated[
    Path, typer.Option(help="The output file: Parquet if its name ends in .parquet, otherwise CSV.")
]
Dask = Annotated[
    str | None, typer.Option(envvar="SCORE_DASK_SCHEDULER", help="The address of a Dask scheduler.")
]
Threads = Annotated[
    int | None, typer.Option(min=1, help="The number of cores to use. Default: all.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


def check_output_path(out: Path, *inputs: object, flag: str = "--out") -> None:
    """Check the output path before the work starts, so that a typo cannot waste a long fit."""
    if out.is_dir() or not out.parent.is_dir():
        fail(f"{flag}: {out} must be a file in a folder that exists.")
    paths = [path for path in inputs if isinstance(path, Path)]
    if out.exists() and any(os.path.exists(path) and out.samefile(path) for path in paths):
        fail(f"{flag}: {out} is one of the inputs, and would be overwritten.")


def cohort_files(cohort: Path, patients: Path | None, **others: Path | None) -> "CohortFiles":
    from score_ehr.io.cohort_files import CohortFiles
    from score_ehr.io.database.address_variable import path_or_database

    with exit_on_input_error():
        paths = {"cohort": cohort, "patients": patients, **others}
        return CohortFiles(
            **{role: path_or_database(path, role) for role, path in paths.items() if path}
        )


def load_model(path: Path) -> "PhenotypeModel":
    from score_ehr.scoring.phenotype_model import PhenotypeModel

    return PhenotypeModel.from_bytes(path.read_bytes())


def add_anchors(config: Config, anchors_file: Path | None) -> Config:
    from score_ehr.workflows.anchors_from_file import with_listed_anchors

    with exit_on_input_error():
        config, warnings = with_listed_anchors(config, anchors_file)
    warn(warnings)
    return config
