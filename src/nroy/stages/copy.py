"""Gives a scenario a file that the default scenario has already made."""

from pathlib import Path

from nroy.storage.files import write_bytes


def run(output: str, source: str, threads: int) -> None:
    write_bytes(output, Path(source).read_bytes())
