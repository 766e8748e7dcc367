"""Responses that download a file."""

from fastapi import Response
from fastapi.responses import StreamingResponse

from app.service.jobs import download
from app.service.registry import export_version
from app.service.rounds import worksheets
from app.store import jobs
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.parameters import NameInPath, VersionInPath

RESULT_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}
WORKSHEET_TYPES = {
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


async def scores(job_id: str, services: CurrentServices, caller: CurrentCaller) -> Response:
    job = await services.read(jobs.get, job_id)
    size, chunks = await download(services, caller, job)
    extension = job.config["format"]
    headers = attachment(f"{job.model}-{job.version}-scores.{extension}")
    headers["Content-Length"] = str(size)
    return StreamingResponse(chunks, headers=headers, media_type=RESULT_TYPES[extension])


async def model_file(
    name: NameInPath, version: VersionInPath, services: CurrentServices, caller: CurrentCaller
) -> Response:
    name, number = await services.catalog.resolve(name, version, latest=True)
    content = await export_version(services, caller, name, number)
    headers = attachment(f"{name}-{number}.model")
    return Response(content, headers=headers, media_type="application/zip")


async def worksheet(
    round_id: str,
    services: CurrentServices,
    caller: CurrentCaller,
    reviewer: str | None = None,
    format: worksheets.Format = "csv",
) -> Response:
    content = await worksheets.export(services, caller, round_id, reviewer, format)
    return Response(
        content, headers=attachment(f"worksheet.{format}"), media_type=WORKSHEET_TYPES[format]
    )


def attachment(file_name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{file_name}"'}
