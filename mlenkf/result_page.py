"""A result as one HTML file, which draws it as the service's page does and needs no server."""

import base64
import re
from typing import Any

import orjson

from mlenkf_service.page_files import PAGE_FILES

_MODULES = ["dom.js", "wording.js", *(name for name in PAGE_FILES if name.startswith("result/"))]
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>mlenkf</title>
<style>{style} #result {{ max-width: 64rem; margin: 1rem auto; }}</style>
<script>{plotly}</script>
<script type="importmap">{imports}</script>
<section id="result" class="card"></section>
<script type="application/json" id="data">{data}</script>
<script type="module">
  import {{ showResult }} from "result.js";
  showResult(document.getElementById("result"), JSON.parse(document.getElementById("data").textContent));
</script>
</html>
"""


def result_page(result: dict[str, Any]) -> bytes:
    """`result` is the result's JSON, parsed."""
    style, plotly = (PAGE_FILES[name].read_text("utf-8") for name in ("style.css", "plotly.min.js"))
    imports = orjson.dumps({"imports": {name.removeprefix("result/"): _as_address(name) for name in _MODULES}}).decode()
    data = orjson.dumps(result).decode().replace("<", r"\u003c")  # so that a user's text cannot end the element
    return _PAGE.format(style=style, plotly=plotly, imports=imports, data=data).encode()


def _as_address(module: str) -> str:
    """Such a module has no folder, so it finds the others by their names in the import map."""
    source = re.sub(rb'from "\.\.?/', b'from "', PAGE_FILES[module].read_bytes())
    return "data:text/javascript;charset=utf-8;base64," + base64.b64encode(source).decode()
