"""The Lua scripts in lua/. Every read and write of a job is one of them, and so is atomic."""

from functools import cache
from importlib.resources import files

from mlenkf_worker.parts import PART_BYTES
from mlenkf_worker.record import FORMAT_VERSION


@cache
def lua(name: str) -> str:
    """A script's source, with the prelude put in after the line that declares its flags."""
    folder = files("mlenkf_worker") / "lua"
    flags, body = (folder / f"{name}.lua").read_text().split("\n", 1)
    constants = f"local PART_BYTES, FORMAT_VERSION = {PART_BYTES}, {FORMAT_VERSION}"
    return "\n".join([flags, constants, (folder / "prelude.lua").read_text(), body])
