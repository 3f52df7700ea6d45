"""A first configuration, drafted from a user's own files."""

import os
from dataclasses import dataclass
from pathlib import Path

from nroy.commands.draft_fields import draft_fields
from nroy.commands.draft_metrics import draft_metrics, metric_columns, read_targets
from nroy.commands.draft_parameters import draft_parameters, flow
from nroy.config.fields import is_number
from nroy.errors import NroyError
from nroy.reading.ensemble import split_patterns
from nroy.reading.locate import is_per_run, matching_files
from nroy.reading.tables.sheets import is_table

_TEMPLATE = """\
# Drafted by `nroy init`. Review what is marked CHECK, then run `nroy check` and `snakemake --cores N`.
# Paths start at the study's folder.

edition: 2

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


@dataclass(frozen=True)
class Sources:
    """The user's files, as the command line names them."""

    ensemble: list[str]
    design: str | None = None  # None if it is the ensemble's table
    observations: str | None = None
    proxy: str | None = None
    ranges: str | None = None
    defaults: str | None = None


def draft(folder: str, sources: Sources, variables: list[str]) -> str:
    def quoted(path: str) -> str:
        return flow(path if Path(path).is_absolute() else os.path.relpath(path, Path(folder).resolve()))

    if absent := [pattern for pattern in sources.ensemble if not matching_files(pattern)]:
        raise NroyError(
            f"no file matches {absent[0]}. Give a table, one file with a run dimension, or a pattern with"
            " {run}."
        )
    tables, grids = split_patterns(sources.ensemble)
    design = sources.design or next((each for each in tables if not is_per_run(each)), None)
    if design is None:
        raise NroyError("a study of your own needs --design, unless the ensemble is a table that holds it.")
    observations, proxy = (
        sources.observations,
        sources.proxy and f"{{run: {flow(sources.proxy)}}}  # a proxy: it is not trained on",
    )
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
    source = quoted(observed_file) if observed_file else proxy
    fields, others = draft_metrics(tables, metrics, variables, targets, source, bool(grids))
    if grids and (others or not variables):
        if not source:
            raise NroyError("fields in NetCDF need --observations with a NetCDF file, or --proxy.")
        fields += draft_fields(grids, others, observed_file, source)
    patterns = ", ".join(map(quoted, sources.ensemble))
    return _TEMPLATE.format(
        parameters=parameters,
        design=quoted(design),
        ensemble=f"[{patterns}]" if len(sources.ensemble) > 1 else patterns,
        fields="\n".join(fields),
    )
