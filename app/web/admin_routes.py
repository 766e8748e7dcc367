"""Routes for admins only. The role is checked before the request's body is read."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from app.web.http_errors import Problem

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class AdminRoute(APIRoute):
    def get_route_handler(self) -> Handler:
        handler = super().get_route_handler()

        async def for_admins(request: Request) -> Response:
            if not request.user.is_admin:
                raise Problem(403, "This request requires the admin role.")
            return await handler(request)

        return for_admins


def admin_router(tag: str) -> APIRouter:
    return APIRouter(tags=[tag], route_class=AdminRoute)
