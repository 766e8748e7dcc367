"""The commands that need the database: serve, worker, migrate, keys and audit."""

import getpass
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli.terminal import fail

if TYPE_CHECKING:
    from app.settings import Settings
    from app.store import Database

commands = typer.Typer()
key_commands = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)
commands.add_typer(key_commands, name="keys")
audit_commands = typer.Typer(help="Export and prune the audit trail.", no_args_is_help=True)
commands.add_typer(audit_commands, name="audit")

KeyName = Annotated[str, typer.Argument(help="The caller's name in the audit trail.")]
Before = Annotated[datetime, typer.Option(help="Select entries before this UTC date or time.")]
Archive = Annotated[Path, typer.Option(help="The file to create, as gzipped JSON lines.")]


class Role(StrEnum):
    admin = "admin"
    scorer = "scorer"
    reviewer = "reviewer"
    metrics = "metrics"


@commands.command()
def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="The number of server processes.")] = 1,
    no_jobs: Annotated[
        bool, typer.Option("--no-jobs", help="Do not run jobs; use `score-ehr worker` for them.")
    ] = False,
) -> None:
    """Serve the API and the console, and run background jobs."""
    from app.cli.process_lifecycle import run_server

    with open_database() as database:
        run_server(database, host=host, port=port, workers=workers, jobs=not no_jobs)


@commands.command()
def worker() -> None:
    """Run training and bulk-scoring jobs, without serving HTTP requests."""
    from app.cli.process_lifecycle import run_worker

    with open_database() as database:
        run_worker(database)


@commands.command()
def migrate(
    grant_to: Annotated[
        str | None,
        typer.Option(help="Grant this PostgreSQL role the minimum privileges needed to serve."),
    ] = None,
) -> None:
    """Upgrade the database to this release's schema."""
    from app.jobs.queue import prepare_database
    from app.store import postgres_privileges

    with open_database(auto_migrate=True) as database:
        prepare_database(database)
        if grant_to is not None:
            postgres_privileges.grant_to(database, grant_to)
    typer.echo("The database is up to date.", err=True)


@key_commands.command("create")
def create_key(
    name: KeyName,
    role: Annotated[
        Role,
        typer.Option(
            help="An admin can do everything, a scorer can score patients, a reviewer can review "
            "charts, and metrics can read /metrics."
        ),
    ],
) -> None:
    """Create a key and print it. Only its hash is stored, so it cannot be shown again."""
    from app.store import audit, keys

    with open_database() as database, database.write() as connection:
        secret = keys.create(connection, name, role.value)
        detail = {"name": name, "role": role.value}
        audit.record(connection, audit.Entry(_audit_actor(), "key.create", detail=detail))
    typer.echo(secret)


@key_commands.command("list")
def list_keys() -> None:
    """Show every key's name, role and dates."""
    from app.store import keys

    with open_database() as database, database.read() as connection:
        all_keys = keys.list_all(connection)
    rows = [("NAME", "ROLE", "CREATED (UTC)", "REVOKED (UTC)")]
    for key in all_keys:
        revoked = f"{key.revoked_at:%Y-%m-%d %H:%M}" if key.revoked_at else "-"
        rows.append((key.name, key.role, f"{key.created_at:%Y-%m-%d %H:%M}", revoked))
    width = max(len(row[0]) for row in rows)
    for name, role, created, revoked in rows:
        typer.echo(f"{name:{width}}  {role:8}  {created:16}  {revoked}")


@key_commands.command("revoke")
def revoke_key(name: KeyName) -> None:
    """Revoke a key on every replica."""
    from app.store import audit, keys

    with open_database() as database, database.write() as connection:
        keys.revoke(connection, name)
        audit.record(connection, audit.Entry(_audit_actor(), "key.revoke", detail={"name": name}))
    typer.echo(f"Revoked {name}.", err=True)


@audit_commands.command("export")
def export_audit(before: Before, out: Archive) -> None:
    """Write old entries to a file, and leave them in the database."""
    _archive(before, out, prune=False)


@audit_commands.command("prune")
def prune_audit(before: Before, out: Archive) -> None:
    """Write old entries to a file, and then delete them from the database."""
    _archive(before, out, prune=True)


def _archive(before: datetime, out: Path, prune: bool) -> None:
    from app.store.audit_archive import archive

    with open_database() as database:
        try:
            rows = archive(
                database, before.replace(tzinfo=UTC), out, prune=prune, actor=_audit_actor()
            )
        except OSError as error:
            fail(f"--out: {out}: {error.strerror}.")
    typer.echo(f"{'Moved' if prune else 'Wrote'} {rows:,} entries to {out}", err=True)


@contextmanager
def open_database(**overrides: Any) -> Iterator["Database"]:
    """Open the configured database and check its schema. Errors end the command with a message."""
    from app.store import Database, StoreError, Unavailable, schema

    with closing(Database(_load_settings(overrides))) as database:
        try:
            try:
                schema.prepare(database)
            except OSError as error:
                fail(f"Cannot keep the database at {error.filename}: {error.strerror}.")
            yield database
        except Unavailable as error:
            # No patient data has been read yet, and the driver's reason is what an operator needs.
            reason = str(getattr(error.__cause__, "orig", error)).partition("\n")[0]
            fail(f"Cannot use the database {database.location}: {reason}")
        except StoreError as error:
            fail(str(error))


def _load_settings(overrides: dict[str, Any]) -> "Settings":
    from pydantic import ValidationError

    from app.settings import Settings, misspelt_variables

    for name, intended in misspelt_variables(os.environ).items():
        typer.echo(f"Warning: {name} is not a setting. Did you mean {intended}?", err=True)
    try:
        return Settings(**overrides)
    except ValidationError as error:
        problems = [
            "".join(f"SCORE_{str(name).upper()}: " for name in problem["loc"][:1])
            + problem["msg"].removeprefix("Value error, ")
            for problem in error.errors()
        ]
        fail("; ".join(problems))


def _audit_actor() -> str:
    try:
        return f"cli:{getpass.getuser()}"
    except (KeyError, OSError):  # a user in a container may have no name
        return f"cli:{os.getuid()}"
