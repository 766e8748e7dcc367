"""Routes that store, list, delete and inspect cohorts."""

from typing import Any

from fastapi import Request, Response

from app.api.openapi import form_body
from app.api.schemas.jobs import EXAMPLE_CONFIG
from app.api.schemas.stored_cohorts import Dataset, DatasetList
from app.service import cohort_analysis
from app.service import stored_cohorts as operations
from app.service.operation_arguments import DatasetOptions
from app.store import datasets
from app.web.admin_routes import admin_router
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.disconnects import while_connected
from app.web.parameters import Limit, Offset
from app.web.uploads import COHORT_PARTS, receive_form
from app.web.urls import link
from score_ehr.options import TrainingConfig
from score_ehr.workflows.anchor_query import AnchorQuery
from score_ehr.workflows.find_anchors import FoundAnchors
from score_ehr.workflows.inspect import Inspection

router = admin_router("Cohorts")


@router.post(
    "/datasets",
    status_code=201,
    response_model=Dataset,
    openapi_extra=form_body(COHORT_PARTS, DatasetOptions, '{"retention_days": 30}'),
)
async def store_a_cohort(
    request: Request, response: Response, services: CurrentServices, caller: CurrentCaller
) -> Any:
    """Store a cohort's files. Later requests refer to them with `config.dataset_id`."""
    async with receive_form(request, COHORT_PARTS, DatasetOptions) as (uploaded, options):
        dataset = await operations.store(services, caller, uploaded, options)
    response.headers["Location"] = link(request, f"/datasets/{dataset.id}")
    return dataset


@router.get("/datasets", response_model=DatasetList)
async def list_stored_cohorts(
    services: CurrentServices, limit: Limit = 100, offset: Offset = 0
) -> Any:
    return {"datasets": await services.read(datasets.search, limit=limit, offset=offset)}


@router.get("/datasets/{dataset_id}", response_model=Dataset)
async def read_a_stored_cohort(dataset_id: str, services: CurrentServices) -> Any:
    return await services.read(datasets.get, dataset_id)


@router.delete("/datasets/{dataset_id}", status_code=204)
async def delete_a_stored_cohort(
    dataset_id: str, services: CurrentServices, caller: CurrentCaller
) -> None:
    """Delete the cohort, its bulk scores, and any cohorts that extend it.

    Versions that were trained on it are kept, because they contain no patient rows.
    """
    await operations.delete(services, caller, dataset_id)


@router.post("/inspect", openapi_extra=form_body(COHORT_PARTS, TrainingConfig, EXAMPLE_CONFIG))
async def inspect_a_cohort(
    request: Request, services: CurrentServices, caller: CurrentCaller
) -> Inspection:
    """A dry run of `/train`: shows how the files are read, and any reason to reject them."""
    async with receive_form(request, COHORT_PARTS, TrainingConfig) as (uploaded, config):
        return await while_connected(
            request, cohort_analysis.inspect(services, caller, uploaded, config)
        )


@router.post("/anchors", openapi_extra=form_body(COHORT_PARTS, AnchorQuery, '{"search": "428"}'))
async def find_anchors(
    request: Request, services: CurrentServices, caller: CurrentCaller
) -> FoundAnchors:
    """Search a cohort for possible anchors, or list the codes that go with those in `like`.

    No code or number in the response describes one to four patients. Such an `overlap` is null.
    """
    async with receive_form(request, COHORT_PARTS, AnchorQuery) as (uploaded, query):
        return await while_connected(
            request, cohort_analysis.find_anchors(services, caller, uploaded, query)
        )
