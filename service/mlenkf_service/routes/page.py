"""The page and its files."""

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from mlenkf_service.page_files import PAGE_FILES

router = APIRouter(include_in_schema=False)

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@router.api_route("/", methods=["GET", "HEAD"])
async def read_page() -> FileResponse:
    return FileResponse(PAGE_FILES["index.html"], headers=_HEADERS)


@router.get("/docs")
async def read_reference() -> FileResponse:
    return FileResponse(PAGE_FILES["docs.html"], headers=_HEADERS)


@router.get("/page/{name:path}")
async def read_page_file(name: str) -> FileResponse:
    if name not in PAGE_FILES:
        raise HTTPException(404)
    return FileResponse(PAGE_FILES[name], headers=_HEADERS)
