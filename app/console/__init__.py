"""The web console. Like the API's routes, its pages do their work through `app.service`."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from app.console.authentication import require_admin, require_admin_or_reviewer
from app.console.pages import (
    add_phenotypes,
    audit,
    evaluate_and_score,
    jobs,
    models,
    patient,
    promotion,
    reviews,
    rounds,
    sign_in,
    training,
)
from app.console.rendering import REVIEWS, ROOT, SIGN_IN, SIGN_OUT, error_page
from app.web.access_policies import PathPolicy, add_policy, allow_anonymous

__all__ = ["add_console"]


def add_console(app: FastAPI) -> None:
    add_policy(app, PathPolicy(ROOT, require_admin, error_page))
    for reviewer_path in (REVIEWS, SIGN_OUT):
        add_policy(app, PathPolicy(ROOT + reviewer_path, require_admin_or_reviewer, error_page))
    for public_path in (SIGN_IN, "/static"):
        add_policy(app, PathPolicy(ROOT + public_path, allow_anonymous, error_page))
    app.mount(f"{ROOT}/static", StaticFiles(packages=[(__name__, "static")]))
    for pages in (
        sign_in,
        models,
        promotion,
        patient,
        evaluate_and_score,
        training,
        add_phenotypes,
        rounds,
        reviews,
        jobs,
        audit,
    ):
        app.include_router(pages.router)
