"""Build the FastAPI application."""

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from app.api import openapi
from app.api.routes import (
    audit,
    health,
    inference,
    jobs,
    models,
    panel_scoring,
    reviews,
    rounds,
    sample_and_evaluate,
    scoring,
    stored_cohorts,
)
from app.service.shared_resources import Services
from app.settings import Settings
from app.web.access_policies import STANDARD_POLICIES
from app.web.authentication import Authenticator
from app.web.middleware import RequestMiddleware, error_response

SCORING_ROUTERS = scoring.router, panel_scoring.router
ROUTERS = (
    *SCORING_ROUTERS,
    jobs.router,
    models.scorer_router,
    models.router,
    stored_cohorts.router,
    sample_and_evaluate.router,
    rounds.router,
    reviews.router,
    audit.router,
    inference.router,
    health.router,
)


def create_app(settings: Settings | None = None) -> FastAPI:
    """Create the API. It reports that it is not ready until the database has been migrated."""
    services = Services(settings or Settings())
    authenticator = Authenticator(services.database)
    app = FastAPI(
        lifespan=lambda _: services.running(
            *(snapshot.keep_fresh for snapshot in authenticator.snapshots)
        ),
        exception_handlers={HTTPException: error_response, RequestValidationError: error_response},
        openapi_url=None,
        redirect_slashes=False,
        # FastAPI's own telemetry would record paths, queries and exception messages.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.services = services
    app.state.authenticator = authenticator
    app.state.access_policies = STANDARD_POLICIES
    app.add_middleware(RequestMiddleware, services=services, direct=SCORING_ROUTERS)
    for router in ROUTERS:
        app.include_router(router)
    openapi.publish(app, services.settings.path_prefix)
    return app
