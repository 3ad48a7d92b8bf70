"""The page's files by path. Plotly's script comes from its Python package, so nothing is fetched from outside."""

from importlib.metadata import distribution
from pathlib import Path

_FOLDER = Path(__file__).parent / "page"

PAGE_FILES = {path.relative_to(_FOLDER).as_posix(): path for path in _FOLDER.rglob("*.*")}
PAGE_FILES["plotly.min.js"] = Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
