"""Writing a file so that a failure leaves neither half of it nor a damaged earlier one."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def replacing(out: Path) -> Iterator[IO[bytes]]:
    if out.exists() and not out.is_file():  # a pipe or a device, such as /dev/stdout
        with out.open("wb") as stream:
            yield stream
        return
    out = out.resolve()
    partial = out.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as stream:
            if out.exists():
                partial.chmod(out.stat().st_mode)
            yield stream
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
