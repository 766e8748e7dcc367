"""The admin pages. They act through `app.service`, as the routes of the API do."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from app.console.access import signed_in
from app.console.pages import audit, jobs, models, patient, promotion, sign_in, training
from app.console.rendering import ROOT, SIGN_IN, error_page
from app.web.path_policies import PathPolicy, add_policy, anyone

__all__ = ["add_console"]


def add_console(app: FastAPI) -> None:
    add_policy(app, PathPolicy(ROOT, signed_in, error_page))
    for public in (SIGN_IN, "/static"):
        add_policy(app, PathPolicy(ROOT + public, anyone, error_page))
    app.mount(f"{ROOT}/static", StaticFiles(packages=[(__name__, "static")]))
    for pages in (sign_in, models, promotion, patient, training, jobs, audit):
        app.include_router(pages.router)
