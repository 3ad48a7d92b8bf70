"""The Lua scripts in lua/. Every read and write of a job is one of them, and so is atomic."""

from functools import cache
from importlib.resources import files


@cache
def lua(name: str) -> str:
    """A script's source, with the prelude put in after the line that declares its flags."""
    folder = files("mlenkf_worker") / "lua"
    flags, body = (folder / f"{name}.lua").read_text().split("\n", 1)
    return "\n".join([flags, (folder / "prelude.lua").read_text(), body])
