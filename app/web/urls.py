"""URL paths, and the prefix under which a gateway may publish them."""

from fastapi import Request


def link(request: Request, path: str) -> str:
    """Return the path as the caller must request it, with any prefix of the gateway."""
    return request.scope["root_path"] + path


def is_under(path: str, prefix: str) -> bool:
    return path.startswith(prefix) and path[len(prefix) : len(prefix) + 1] in ("", "/")
