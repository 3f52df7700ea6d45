"""`nroy init`: a new study that uses the installed workflow."""

from pathlib import Path

from nroy.api.bundle import bundle
from nroy.errors import NroyError, listing
from nroy.storage.files import write_bytes

_STUDY_SNAKEFILE = """\
# Runs the installed nroy workflow on config/config.yaml: snakemake --cores N
import nroy


include: nroy.snakefile()


# Snakemake takes no default target from an included file.
rule study:
    default_target: True
    input:
        rules.all.input,
"""


def create_study(folder: str, configuration: str | None) -> None:
    """With the built-in example unless given a configuration. Refuses to replace any file."""
    files = {
        "Snakefile": _STUDY_SNAKEFILE.encode(),
        "config/config.yaml": configuration.encode()
        if configuration
        else (bundle() / "config/config.yaml").read_bytes(),
    }
    workflow = bundle() / "workflow"
    files |= {
        str(path.relative_to(workflow)): path.read_bytes()
        for path in sorted(workflow.glob("profiles/*/*.yaml"))
    }
    if taken := [
        Path(folder, name) for name in files if Path(folder, name).exists() or Path(folder, name).is_symlink()
    ]:
        raise NroyError(
            f"{listing(taken, 2)} already there, and nothing is overwritten. Choose another folder."
        )
    for name, content in files.items():
        write_bytes(Path(folder, name), content)
