"""What all figures share."""

from pathlib import Path

from nroy.report.sheet import Sheet


def save(figure: Sheet, path: str | Path) -> None:
    figure.save(path)
