"""What a plan needs to know of the workflow around it."""

import shlex
from collections.abc import Collection

from nroy.storage.folders import WaveFolder


class Workflow:
    """On its own it stands for no workflow at all, as under `nroy check`: no rule can make a file."""

    def targets(self) -> Collection[str]:
        """As given on the command line."""
        return ()

    def has_rule(self, path: str) -> bool:
        """Whether one of the user's rules has this output."""
        return False

    def can_make(self, path: str) -> bool:
        """Whether such a rule also has, or can be given, its inputs."""
        return False

    def hint(self, path: str) -> str:
        """What to add when a file is missing."""
        return f" If a rule of yours makes it, run `snakemake --cores 1 {shlex.quote(path)}` first."

    def await_summary(self, folder: WaveFolder) -> None:
        """Called before a summary is read. In a workflow, planning starts again once it is up to date."""

    def await_design(self, wave: int) -> None:
        """The same, before reading a design that a rule makes."""
