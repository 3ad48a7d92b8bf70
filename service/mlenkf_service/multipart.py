"""The two parts of an upload, as the bytes that were sent."""

import io
from typing import Any

from python_multipart import create_form_parser
from python_multipart.exceptions import FormParserError

from mlenkf_service.errors import RequestError


def split_upload(content_type: str, body: bytes) -> tuple[bytes, bytes | None]:
    """The parts `job` and `data`, whether sent as files or as fields."""
    parts: dict[str, bytes] = {}

    def keep(raw_name: bytes | None, content: bytes) -> None:
        name = (raw_name or b"").decode(errors="replace")[:100]
        if name not in ("job", "data") or name in parts:
            raise RequestError(name or "job", "An upload has one part `job` and one part `data`. Remove the others.")
        parts[name] = content

    def keep_file(file: Any) -> None:
        assert isinstance(file.file_object, io.BytesIO)
        keep(file.field_name, file.file_object.getvalue())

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
    if "job" not in parts:
        raise RequestError(
            "job", "The upload has no part `job`. Add one, as in `curl -F job=@job.json -F data=@rows.csv`."
        )
    return parts["job"], parts.get("data")
