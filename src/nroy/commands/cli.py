"""The `nroy` command.

Each action imports its own module, so that `--help` is quick and threads are limited before NumPy loads.
"""

import argparse
import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from nroy import __version__
from nroy.errors import ERROR_MARK, NroyError
from nroy.execution.parallel import use_one_thread_for_libraries

if TYPE_CHECKING:
    from nroy.api.study import Study


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "nroy",
        description="History matching for whole climate fields. Waves are run by `snakemake --cores N`.",
    )
    parser.add_argument("--version", action="version", version=f"nroy {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    init = commands.add_parser("init", help="start a study: the built-in example, or one from your own files")
    init.add_argument("folder", metavar="DIR")
    init.add_argument("--design", metavar="CSV", help="a `run` column and one for each parameter")
    init.add_argument(
        "--ensemble",
        action="append",
        default=[],
        metavar="FILE",
        help="a table of metrics, NetCDF with a run dimension, or a pattern with {run}; may be repeated",
    )
    source = init.add_mutually_exclusive_group()
    source.add_argument(
        "--observations", metavar="FILE", help="NetCDF, or a table: metric,value,sigma,min,max"
    )
    source.add_argument("--proxy", metavar="RUN", help="take this run as the observations")
    init.add_argument(
        "--ranges", metavar="CSV", help="parameter,min,max[,scale,...]; by default they cover the design"
    )
    init.add_argument("--defaults", metavar="CSV", help="the model's default setting, as a design of one row")
    init.add_argument("--variable", action="append", default=[], help="a field to match; may be repeated")
    init.set_defaults(action=_init)

    check = commands.add_parser("check", help="read the configuration and data, and say what was understood")
    check.add_argument(
        "--configfile", nargs="+", default=[], metavar="FILE", help="default: config/config.yaml"
    )
    check.set_defaults(action=_check)

    evaluate = commands.add_parser("evaluate", help="judge parameter settings")
    predict = commands.add_parser("predict", help="predict whole fields at parameter settings")
    for command in (evaluate, predict):
        command.add_argument("points", metavar="POINTS.csv")
        command.add_argument("--output", required=True, metavar="OUT.nc")
        _add_wave_options(command)
    evaluate.add_argument(
        "--no-coefficients", dest="coefficients", action="store_false", help="for a far smaller file"
    )
    evaluate.set_defaults(action=_evaluate)
    predict.add_argument(
        "--draws", type=int, default=0, metavar="N", help="random fields to draw at each point"
    )
    predict.add_argument("--seed", type=int, default=0, help="for the draws")
    predict.set_defaults(action=_predict)

    export = commands.add_parser("export", help="write the best setting as the model reads it")
    export.add_argument("setting", choices=["best"])
    form = export.add_mutually_exclusive_group()
    form.add_argument("--format", choices=["namelist", "yaml", "json"], default="yaml", help="default: yaml")
    form.add_argument("--template", metavar="FILE", help="a file with {{ name }} where a parameter goes")
    export.add_argument("--group", default="parameters", help="the namelist's name")
    export.add_argument("--seed", type=int, default=1, help="for {{ seed }} in the template")
    export.add_argument("--output", metavar="FILE", help="a new file; by default the setting is printed")
    _add_wave_options(export)
    export.set_defaults(action=_export)

    toy = commands.add_parser("toy", help="write runs and observations of a toy model, to practise on")
    toy.add_argument("folder", metavar="DIR")
    toy.add_argument(
        "--design", metavar="CSV", help="run the toy at these settings, and write only its output"
    )
    toy.set_defaults(action=_toy)
    return parser


def _add_wave_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--wave", type=int, metavar="K", help="default: the last")
    command.add_argument("--scenario", default="default", metavar="S")
    command.add_argument("--results", metavar="DIR", help="default: as in config/config.yaml, or results")


def _init(args: argparse.Namespace) -> None:
    from nroy.commands.init import Sources, init

    own = Sources(
        args.ensemble, args.design, args.observations, args.proxy, args.ranges, args.defaults, args.variable
    )
    print(init(args.folder, own))


def _toy(args: argparse.Namespace) -> None:
    from nroy.commands.toy import toy

    print(toy(args.folder, args.design))


def _check(args: argparse.Namespace) -> None:
    from nroy.commands.check import check
    from nroy.config.study import DEFAULT_FILE
    from nroy.reading.configuration import load_config

    for line in check(load_config(args.configfile), args.configfile or [DEFAULT_FILE]):
        print(line, flush=True)


def _evaluate(args: argparse.Namespace) -> None:
    study = _study(args)
    kept = study.evaluate(args.points, args.output, args.coefficients)["nroy"].values
    print(f"{_written(study, args.output, len(kept))} In NROY space: {kept.sum():,} of {len(kept):,}.")


def _predict(args: argparse.Namespace) -> None:
    study = _study(args)
    fields = study.predict(args.points, args.draws, args.seed, args.output)
    print(_written(study, args.output, fields.sizes["point"]))


def _export(args: argparse.Namespace) -> None:
    from nroy.commands.export import in_format, in_template
    from nroy.storage.files import write_bytes

    if args.output and Path(args.output).exists():
        raise NroyError(f"--output {args.output} is already there. Give another name, or delete it first.")
    study = _study(args)
    if args.template:
        content = in_template(study.best, args.template, args.seed)
    else:
        content = in_format(study.best, args.format, args.group)
    if study.summary["status"] == "empty":
        print("warning: every setting is ruled out, this one too. See the report.", file=sys.stderr)
    if args.output:
        write_bytes(args.output, content)
    else:
        sys.stdout.buffer.write(content)


def _written(study: "Study", output: str, count: int) -> str:
    points = "1 point" if count == 1 else f"{count:,} points"
    return f"Wrote {points} to {output}, from wave {study.summary['wave']}."


def _study(args: argparse.Namespace) -> "Study":
    """The results that the options name, or else those of the study in the working directory."""
    from nroy.api.study import Study
    from nroy.config.study import DEFAULT_FILE
    from nroy.config.yaml_file import read_yaml

    results = args.results
    if not results and Path(DEFAULT_FILE).exists():
        results = read_yaml(DEFAULT_FILE).get("results")
    return Study(str(results or "results"), wave=args.wave, scenario=args.scenario)


def main(argv: list[str] | None = None) -> int:
    """The exit status: 1 for bad input, which gets its message and no traceback."""
    args = _parser().parse_args(argv)
    use_one_thread_for_libraries()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the terminal's encoding
    try:
        args.action(args)
    except NroyError as error:
        print(f"{ERROR_MARK}{error}", file=sys.stderr)
        return 1
    return 0
