"""The commands that need no server or database. Heavy imports wait until one is run."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import tables
from app.cli.flags import with_flags
from app.cli.terminal import fail, progress_bar, warn
from score_ehr.card import Card, Figures, evaluation_card, report_card
from score_ehr.options import FileOptions, TrainingConfig

if TYPE_CHECKING:
    from score_ehr.cohort import CohortFiles
    from score_ehr.model import PhenotypeModel

commands = typer.Typer()

Cohort = Annotated[
    Path, typer.Argument(help="A wide or long table, or a folder or zip of OMOP or MEDS files.")
]
Model = Annotated[Path, typer.Argument(help="A model file, from `fit` or exported by a server.")]
Patients = Annotated[
    Path | None,
    typer.Option(help="Labels, covariates and index dates for a long, OMOP or MEDS cohort."),
]
Embeddings = Annotated[Path | None, typer.Option(help="Pre-trained embeddings of the codes.")]
CodeMap = Annotated[Path | None, typer.Option(help="A table from your codes to the model's.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
_training_flags = with_flags(TrainingConfig, without=("dataset_id", "promote"))
_file_flags = with_flags(FileOptions)


@contextmanager
def _plain_errors() -> Iterator[None]:
    from score_ehr.cohort import CohortError

    try:
        yield
    except CohortError as error:
        fail(error.message)
    except MemoryError:
        fail("there is not enough memory for these files.")
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))


def _check_out(out: Path, *inputs: Path | None) -> None:
    """Before the work, so that a long fit is not lost to a typing mistake."""
    if out.is_dir() or not out.parent.is_dir():
        fail(f"--out: {out} must be a file in a folder that exists.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        fail(f"--out: {out} is one of the inputs, and would be overwritten.")


def _files(cohort: Path, *others: Path | None) -> "CohortFiles":
    from score_ehr.cohort import CohortFiles

    return CohortFiles(cohort, *others)


def _load(path: Path) -> "PhenotypeModel":
    from score_ehr.model import PhenotypeModel

    return PhenotypeModel.from_bytes(path.read_bytes())


def _show(figures: Figures, card_of: Callable[[Figures], Card], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(figures, indent=2))
    else:
        tables.show(card_of(figures))


@commands.command()
@_training_flags
def fit(
    cohort: Cohort,
    *,
    config: TrainingConfig,
    out: Annotated[Path, typer.Option(help="Where to write the model file.")],
    patients: Patients = None,
    embeddings: Embeddings = None,
    code_map: CodeMap = None,
    dask: Annotated[
        str | None,
        typer.Option(envvar="SCORE_DASK_SCHEDULER", help="The address of a Dask scheduler."),
    ] = None,
    threads: Annotated[
        int | None, typer.Option(min=1, help="How many cores to use; all if left out.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Train a model, and report how far it can be trusted."""
    from score_ehr.model import replacing, train

    files = _files(cohort, patients, embeddings, code_map)
    _check_out(out, *vars(files).values())
    with _plain_errors(), replacing(out) as stream, progress_bar() as progress:
        model = train(files, config, progress=progress, threads=threads, dask_scheduler=dask)
        stream.write(model.to_bytes())
    _show(model.report, report_card, as_json)
    typer.echo(f"Wrote {out}", err=True)


@commands.command()
@_file_flags
def predict(
    model: Model,
    cohort: Cohort,
    *,
    config: FileOptions,
    out: Annotated[Path, typer.Option(help="Where to write: Parquet if *.parquet, else CSV.")],
    patients: Patients = None,
    details: Annotated[
        bool, typer.Option("--details", help="Add the columns predicted_label and unusual.")
    ] = False,
) -> None:
    """Score every row of a file: the id, gamma and the embedding."""
    from score_ehr.model import score_file

    _check_out(out, model, cohort, patients)
    with _plain_errors(), progress_bar() as progress:
        summary = score_file(
            _load(model),
            _files(cohort, patients),
            out,
            format="parquet" if out.suffix.lower() == ".parquet" else "csv",
            details=details,
            options=config,
            progress=progress,
        )
    warn(summary["warnings"])
    typer.echo(f"Wrote {summary['rows']:,} scores to {out}", err=True)


@commands.command()
@_training_flags
def inspect(
    cohort: Cohort,
    *,
    config: TrainingConfig,
    patients: Patients = None,
    embeddings: Embeddings = None,
    code_map: CodeMap = None,
    as_json: AsJson = False,
) -> None:
    """Show how `fit` would understand these files. Exits with 1 if it would refuse them."""
    from score_ehr.model import inspect_files

    with _plain_errors():
        found = inspect_files(_files(cohort, patients, embeddings, code_map), config)
    _show(found, tables.inspection_card, as_json)
    if found["problem"] is not None:
        fail(found["problem"]["message"])


@commands.command()
@_file_flags
def evaluate(
    model: Model,
    cohort: Cohort,
    *,
    config: FileOptions,
    patients: Patients = None,
    as_json: AsJson = False,
) -> None:
    """Measure a model on a file of newly labelled patients."""
    from score_ehr.model import evaluate_file

    files = _files(cohort, patients)
    with _plain_errors(), progress_bar() as progress:
        figures = evaluate_file(_load(model), files, options=config, progress=progress)
    _show(figures, evaluation_card, as_json)


@commands.command()
@_file_flags
def suggest(
    model: Model,
    cohort: Cohort,
    *,
    config: FileOptions,
    patients: Patients = None,
    count: Annotated[int, typer.Option(min=1, help="How many charts to suggest.")] = 20,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the choice.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Suggest which unlabelled charts to review next."""
    from score_ehr.model import suggest_charts

    files = _files(cohort, patients)
    with _plain_errors(), progress_bar() as progress:
        charts = suggest_charts(
            _load(model), files, count=count, seed=seed, options=config, progress=progress
        )
    _show(charts, tables.suggestions_card, as_json)
