"""FastAPI dependencies that give a route the process's services and the caller."""

from typing import Annotated

from fastapi import Depends, Request

from app.service.operation_arguments import Caller
from app.service.shared_resources import Services


def get_services(request: Request) -> Services:
    return request.app.state.services


# These are async, because FastAPI would run a plain function in a thread.
async def _services(request: Request) -> Services:
    return get_services(request)


async def _caller(request: Request) -> Caller:
    return request.user


CurrentServices = Annotated[Services, Depends(_services)]
CurrentCaller = Annotated[Caller, Depends(_caller)]
