"""The page's files by name. Plotly's script comes from its Python package, so nothing is fetched from outside."""

from importlib.metadata import distribution
from pathlib import Path

PAGE_FILES = {path.name: path for path in (Path(__file__).parent / "page").iterdir()}
PAGE_FILES["plotly.min.js"] = Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
