"""The two parts of an upload, as the bytes that were sent."""

import io
from typing import Any, NamedTuple

from python_multipart import create_form_parser
from python_multipart.exceptions import FormParserError

from mlenkf_service.errors import RequestError


class Parts(NamedTuple):
    job: bytes | None
    table: bytes | None = None
    file_name: str | None = None  # of the table


def split_upload(content_type: str, body: bytes) -> Parts:
    """The parts `job` and `data`, whether sent as files or as fields."""
    parts: dict[str, bytes] = {}
    file_names: dict[bytes | None, str] = {}

    def keep(raw_name: bytes | None, content: bytes) -> None:
        name = (raw_name or b"").decode(errors="replace")[:100]
        if name not in ("job", "data") or name in parts:
            raise RequestError(name or "job", "An upload has one part `job` and one part `data`. Remove the others.")
        parts[name] = content

    def keep_file(file: Any) -> None:
        assert isinstance(file.file_object, io.BytesIO)
        keep(file.field_name, file.file_object.getvalue())
        if b"." in (file.file_name or b""):  # clients make up names such as "blob" for what is no file
            file_names[file.field_name] = file.file_name.decode(errors="replace")

    try:
        parser = create_form_parser(
            {"Content-Type": content_type.encode("latin-1")},
            lambda field: keep(field.field_name, field.value or b""),
            keep_file,
            config={"MAX_MEMORY_FILE_SIZE": len(body) + 1},
        )
        parser.write(body)
        parser.finalize()
    except (FormParserError, ValueError):
        raise RequestError("job", "The multipart body cannot be read. Send it as `curl -F` does.") from None
    return Parts(parts.get("job"), parts.get("data"), file_names.get(b"data"))
