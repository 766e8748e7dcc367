"""Read multipart bodies, saving their files in a private folder that lasts for the request."""

import shutil
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from anyio import to_thread
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException
from starlette.requests import Request

from app.service.operation_arguments import MAX_FILE_NAME, UploadedFiles
from app.service.stored_cohorts import scratch_folder
from app.web.cohort_archives import pack_cohort
from app.web.dependencies import get_services
from app.web.http_errors import Problem, Schema, validated
from app.web.request_bodies import parse_json
from app.web.uploaded_options import (
    ANCHORS_FILE,
    PHENOTYPES,
    SOURCES,
    add_anchors,
    option_parts,
    read_phenotypes,
)
from score_ehr.io.option_files import read_option_file
from score_ehr.options import CohortOptions

COHORT_PARTS = ("cohort", "patients", "embeddings", "code_map", "charts", "code_names")
SCORING_PARTS = ("cohort", "patients")
REVIEW_PARTS = (*SCORING_PARTS, "charts")
FOLDER_PART = "cohort_folder"
MAX_CONFIG_BYTES = 2**20
MAX_PARTS = 16


def allow_upload(request: Request) -> None:
    """Raise this request's body limit to that of uploads. Call it before reading the form."""
    if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        body = request.scope["body"]
        body.limit = get_services(request).settings.max_upload_bytes
        body.setting = "SCORE_MAX_UPLOAD_BYTES"


async def save_files(form: FormData, parts: Collection[str], folder: Path) -> UploadedFiles:
    uploaded = UploadedFiles()
    for part in parts:
        file = form.get(part)
        if not file or (isinstance(file, UploadFile) and not file.filename and not file.size):
            continue  # what a browser sends for a file input that was left empty
        if not isinstance(file, UploadFile):
            detail = f"{part} must be sent as a file, with a file name (curl: -F {part}=@FILE)."
            raise Problem(422, detail, field=part)
        if not file.size:
            raise Problem(422, f"The `{part}` file is empty.", field=part)
        await to_thread.run_sync(_copy, file, folder / part)
        uploaded.paths[part] = folder / part
        if part == "cohort" and file.filename:
            uploaded.name = file.filename[:MAX_FILE_NAME]
    return uploaded


async def save_chosen_files(form: FormData, parts: Collection[str], folder: Path) -> UploadedFiles:
    """Save a browser's files. Its cohort may be several files, or the files of a folder."""
    files, in_folder = (
        [file for file in form.getlist(part) if isinstance(file, UploadFile) and file.filename]
        for part in ("cohort", FOLDER_PART)
    )
    if files and in_folder:
        raise Problem(422, "Choose either the cohort's files or its folder.", field="cohort")
    if len(files) < 2 and not in_folder:
        return await save_files(form, parts, folder)
    uploaded = await save_files(form, [part for part in parts if part != "cohort"], folder)
    name = await to_thread.run_sync(pack_cohort, files or in_folder, folder / "cohort")
    return UploadedFiles({"cohort": folder / "cohort"} | uploaded.paths, name[:MAX_FILE_NAME])


async def save_file(form: FormData, part: str, folder: Path) -> Path | None:
    return (await save_files(form, [part], folder)).paths.get(part)


@asynccontextmanager
async def receive_form(
    request: Request, parts: Collection[str], schema: type[Schema]
) -> AsyncIterator[tuple[UploadedFiles, Schema]]:
    """Yield the uploaded files, and the JSON of the `config` part parsed as `schema`."""
    async with scratch_folder() as folder:
        form = await _parse(request)
        try:
            _check_names(form, [*parts, *option_parts(parts, schema), "config"])
            depth = get_services(request).settings.max_json_depth
            options = parse_json(await _config_text(form), depth, field="config")
            _set_from_part(options, SOURCES, await _sources(form, folder, depth))
            if table := await save_file(form, PHENOTYPES, folder):
                _set_from_part(options, PHENOTYPES, await read_phenotypes(table))
            config = validated(schema, options, within="config")
            if isinstance(config, CohortOptions):
                config = await add_anchors(config, await save_file(form, ANCHORS_FILE, folder))
            uploaded = await save_files(form, parts, folder)
        finally:
            await form.close()
        yield uploaded, config


def _set_from_part(options: Any, name: str, value: Any) -> None:
    if value and isinstance(options, dict):
        if options.get(name) is not None:
            detail = f"Send either a `{name}` part or config.{name}, not both."
            raise Problem(422, detail, field=name)
        options[name] = value


async def _parse(request: Request) -> FormData:
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type not in ("multipart/form-data", "application/x-www-form-urlencoded"):
        raise Problem(415, "Send the body as multipart/form-data.", field="Content-Type")
    allow_upload(request)
    try:
        return await request.form(
            max_files=MAX_PARTS, max_fields=MAX_PARTS, max_part_size=MAX_CONFIG_BYTES
        )
    except Problem:
        raise
    except HTTPException as error:
        raise Problem(422, f"The form cannot be read. {error.detail}", field="body") from None


def _check_names(form: FormData, known: list[str]) -> None:
    for name in form:
        if name not in known:
            detail = f"There is no part {name!r}. The parts are {', '.join(known)}."
            raise Problem(422, detail, field=name)
        if len(form.getlist(name)) > 1:
            raise Problem(422, f"The part {name} was sent more than once.", field=name)


async def _config_text(form: FormData) -> bytes:
    config = form.get("config") or "{}"
    if isinstance(config, str):
        return config.encode(errors="replace")
    if (config.size or 0) > MAX_CONFIG_BYTES:
        raise Problem(413, f"config is larger than {MAX_CONFIG_BYTES:,} bytes.", field="config")
    return await config.read()


async def _sources(form: FormData, folder: Path, max_depth: int) -> Any:
    """Return the `sources` part, which is a file or a field: TOML text, or parsed JSON."""
    text = form.get(SOURCES)
    if not isinstance(text, str):
        file = await save_file(form, SOURCES, folder)
        text = "" if file is None else await to_thread.run_sync(read_option_file, file, SOURCES)
    if text.lstrip().startswith("{"):
        return parse_json(text.encode(errors="replace"), max_depth, field=SOURCES)
    return text


def _copy(file: UploadFile, path: Path) -> None:
    with path.open("wb") as target:
        shutil.copyfileobj(file.file, target)
