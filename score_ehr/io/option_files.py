"""Options whose value a local caller gives as a TOML file. The service never reads such a path."""

import codecs
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic.fields import FieldInfo

from score_ehr.errors import CohortError, quote

_MAX_BYTES = 2**20


def is_read_from_file(field: FieldInfo) -> bool:
    def is_mapping(annotation: Any) -> bool:
        return get_origin(annotation) is dict or any(map(is_mapping, get_args(annotation)))

    return is_mapping(field.annotation)


def read_option_file(path: Path, option: str) -> str:
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise CohortError(
                f"{option}: the file is over {_MAX_BYTES:,} bytes.", f"config.{option}"
            )
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except OSError as error:
        cause = f"{quote(path)} cannot be read ({error.strerror})"
    except UnicodeError:
        cause = "the file is not Unicode text. Save it as UTF-8"
    raise CohortError(f"{option}: {cause}.", f"config.{option}")
