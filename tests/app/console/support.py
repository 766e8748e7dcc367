"""The service with its console, and a client that fills in forms as a browser would."""

import re
from contextlib import contextmanager
from html import unescape

import httpx

from app.console import add_console
from tests.app.api.support import replica

CARD = "/console/models/heart-failure/versions/1"


class Visitor(httpx.Client):
    def form_token(self, page="/console/sign-in"):
        return re.search(r'name="form_token" value="(\w+)"', self.get(page).text)[1]

    def submit(self, path, files=None, **fields):
        return self.post(path, data={"form_token": self.form_token(), **fields}, files=files)

    def sign_in(self, key, **fields):
        return self.submit("/console/sign-in", key=key, **fields)


@contextmanager
def console(deployment, **settings):
    """Start a replica whose `visitor` is signed in as its admin."""
    with replica(deployment, extend=add_console, **settings) as service, visit(service) as visitor:
        assert visitor.sign_in(deployment.admin_key).status_code == 303
        service.visitor = visitor
        yield service


def visit(service, **options):
    return Visitor(base_url=service.admin.base_url, timeout=60, trust_env=False, **options)


def text_of(response, status=200):
    """Return a page's text without its tags."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"].startswith("text/html")
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", response.text)).split())
