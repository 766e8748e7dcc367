"""Request bodies: read within the size limit, and parsed within the limits on JSON."""

import asyncio
import zlib
from typing import Any

import jiter
import numpy as np
from starlette.requests import ClientDisconnect, Request
from starlette.types import Message, Receive

from app.web.duplicate_json_keys import has_repeats, parse_with_repeats
from app.web.http_errors import Problem

# Once parsed, an empty object takes twenty times as much memory as its three bytes of JSON.
MAX_JSON_CONTAINERS = 1_000_000
STALL_SECONDS = 60.0

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_BRACES_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")


class LimitedBody:
    """An ASGI `receive` that rejects a body that exceeds its size limit or stops arriving."""

    def __init__(self, receive: Receive, declared: int, limit: int) -> None:
        self._receive = receive
        self._declared = declared
        self._received = 0
        self._complete = False
        self.limit = limit
        self.setting = "SCORE_MAX_BODY_BYTES"

    async def __call__(self) -> Message:
        if self._complete:  # from here on the only message is a disconnect
            return await self._receive()
        self.check(self._declared)
        try:
            async with asyncio.timeout(STALL_SECONDS):
                message = await self._receive()
        except TimeoutError:
            raise Problem(408, f"No request data arrived for {STALL_SECONDS:.0f} s.") from None
        self._complete = not message.get("more_body", False)
        self._received += len(message.get("body", b""))
        self.check(self._received)
        return message

    def check(self, size: int) -> None:
        if size > self.limit:
            raise Problem(413, f"The body is larger than {self.limit:,} bytes ({self.setting}).")


async def read_body(request: Request) -> bytes:
    """Return the whole body, decompressed if it was sent with gzip or deflate."""
    chunks, more = [], True
    while more:  # faster for small requests than `request.body()`, which uses a generator
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        chunks.append(message.get("body", b""))
        more = message.get("more_body", False)
    body = b"".join(chunks)
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding == "identity":
        return body
    if encoding not in ("gzip", "deflate"):
        raise Problem(415, "Content-Encoding must be gzip or deflate.", field="Content-Encoding")
    return await asyncio.to_thread(_decompress, body, request.scope["body"])


def _decompress(body: bytes, limits: LimitedBody) -> bytes:
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # 32: either a gzip or a zlib header
    try:
        decompressed = stream.decompress(body, limits.limit + 1)
    except zlib.error:
        decompressed = b""
    limits.check(len(decompressed))
    if not stream.eof or stream.unused_data:
        raise Problem(422, "The body does not match its Content-Encoding.", field="body")
    return decompressed


def parse_json(text: bytes, max_depth: int, *, field: str = "body") -> Any:
    if text.count(b"{") + text.count(b"[") > max_depth:
        _check_structure(text, max_depth, field)
    text = text.removeprefix(b"\xef\xbb\xbf")
    try:
        value = jiter.from_json(text, allow_inf_nan=False)
    except ValueError as error:
        raise Problem(422, f"{field} is not valid JSON: {error}.", field=field) from None
    return parse_with_repeats(text, field) if has_repeats(text, value) else value


def _check_structure(text: bytes, max_depth: int, field: str) -> None:
    """Check the depth and size of JSON before parsing it, by counting brackets outside strings."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(_BRACES_AS_BRACKETS, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    opens = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)] == ord("[")
    steps = np.where(opens[: 2 * MAX_JSON_CONTAINERS], np.int32(1), np.int32(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > max_depth:
        detail = f"{field} is nested more than {max_depth} levels deep (SCORE_MAX_JSON_DEPTH)."
        raise Problem(422, detail, field=field)
    if np.count_nonzero(opens) > MAX_JSON_CONTAINERS:
        detail = f"{field} holds more than {MAX_JSON_CONTAINERS:,} JSON objects and arrays."
        raise Problem(413, detail, field=field)
