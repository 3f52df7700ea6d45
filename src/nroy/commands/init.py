"""`nroy init`: a new study that uses the installed workflow."""

import os
from pathlib import Path
from typing import NamedTuple

from nroy import snakefile
from nroy.commands.draft import (
    Source,
    draft_fields,
    draft_metrics,
    draft_parameters,
    flow,
    metric_columns,
    read_targets,
)
from nroy.config.editions import LATEST
from nroy.config.fields import is_number
from nroy.errors import NroyError, listing
from nroy.reading.ensemble import split_patterns
from nroy.reading.locate import is_per_run, matching_files
from nroy.reading.tables.sheets import is_table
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

_TEMPLATE = """\
# Drafted by `nroy init`. Review what is marked CHECK, then run `nroy check` and `snakemake --cores N`.
# Paths start at the study's folder.

edition: {edition}

{parameters}

waves:
  - design: {design}
    ensemble: {ensemble}
    # validation: 10  # hold the last 10 runs back, to test the emulators

fields:
{fields}

# matching: {{samples: 1000000, level: 0.995}}
# next_design: {{runs: 62}}
"""


class Sources(NamedTuple):
    """The user's files, as the command line names them."""

    ensemble: list[str]
    design: str | None  # None if it is the ensemble's table
    observations: str | None
    proxy: str | None
    ranges: str | None
    defaults: str | None
    variables: list[str]


def init(folder: str, sources: Sources) -> str:
    """The built-in example, unless any source is given. Returns what to do next."""
    bundle = Path(snakefile()).parent
    if any(sources):
        configuration = draft(folder, sources).encode()
        first = "review what config/config.yaml marks CHECK, run `nroy check`, and then "
    else:
        configuration, first = (bundle / "config/config.yaml").read_bytes(), ""
    files = {"Snakefile": _STUDY_SNAKEFILE.encode(), "config/config.yaml": configuration}
    for path in sorted(bundle.glob("workflow/profiles/*/*.yaml")):
        files[str(path.relative_to(bundle / "workflow"))] = path.read_bytes()
    refuse_to_overwrite([Path(folder, name) for name in files])
    for name, content in files.items():
        write_bytes(Path(folder, name), content)
    return f"Made a study in {folder}. In that folder, {first}run `snakemake --cores 2`."


def refuse_to_overwrite(paths: list[Path]) -> None:
    """Called before anything is written, so that a refusal leaves nothing behind."""
    if taken := [path for path in paths if path.exists() or path.is_symlink()]:
        raise NroyError(
            f"{listing(taken, 2)} already there, and nothing is overwritten. Choose another folder."
        )


def draft(folder: str, sources: Sources) -> str:
    """The text of a configuration. Relative paths are rewritten to start at `folder`."""

    def quoted(path: str) -> str:
        return flow(path if Path(path).is_absolute() else os.path.relpath(path, Path(folder).resolve()))

    if not sources.ensemble:
        raise NroyError("a study of your own needs --design, --ensemble, and --observations or --proxy.")
    if absent := [pattern for pattern in sources.ensemble if not matching_files(pattern)]:
        raise NroyError(
            f"no file matches {absent[0]}. Give a table, one file with a run dimension, or a pattern with"
            " {run}."
        )
    tables, grids = split_patterns(sources.ensemble)
    design = sources.design or next((each for each in tables if not is_per_run(each)), None)
    if design is None:
        raise NroyError("a study of your own needs --design, unless the ensemble is a table that holds it.")
    observations, variables = sources.observations, sources.variables
    stated = observations if observations and (is_number(observations) or is_table(observations)) else None
    observed_file = None if stated else observations
    columns = [name for pattern in tables for name in metric_columns(pattern)]
    in_design = any(Path(design).resolve() == Path(each).resolve() for each in tables)
    targets = read_targets(stated, columns, variables) if stated else {}
    if in_design and not (sources.ranges or variables or targets):
        raise NroyError(
            f"{design} holds both parameters and metrics. Say which are which, with --ranges or --variable."
        )
    parameters, names = draft_parameters(
        design, sources.ranges, sources.defaults, [*variables, *targets] if in_design else [], quoted
    )
    metrics = [name for name in dict.fromkeys(columns) if name not in names]
    source = Source(quoted(observed_file), proxy=False) if observed_file else None
    if sources.proxy:
        source = Source(f"{{run: {flow(sources.proxy)}}}  # a proxy: it is not trained on", proxy=True)
    fields, others = draft_metrics(tables, metrics, variables, targets, source, bool(grids))
    if grids and (others or not variables):
        if not source:
            raise NroyError("fields in NetCDF need --observations with a NetCDF file, or --proxy.")
        fields += draft_fields(grids, others, observed_file, source)
    patterns = ", ".join(map(quoted, sources.ensemble))
    return _TEMPLATE.format(
        edition=LATEST,
        parameters=parameters,
        design=quoted(design),
        ensemble=f"[{patterns}]" if len(sources.ensemble) > 1 else patterns,
        fields="\n".join(fields),
    )
