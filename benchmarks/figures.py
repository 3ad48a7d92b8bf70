"""Where the studies put their plots."""

from pathlib import Path


def save(figure, name):
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / f"{name}.png", dpi=90)
