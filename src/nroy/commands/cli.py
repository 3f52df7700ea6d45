"""The `nroy` command."""

import argparse
import io
import sys
from importlib import metadata
from pathlib import Path

from nroy.errors import ERROR_MARK, NroyError
from nroy.execution.threads import use_one_thread_for_libraries


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "nroy",
        description="History matching for whole climate fields. Waves are run by `snakemake --cores N`.",
    )
    parser.add_argument("--version", action="version", version=f"nroy {metadata.version('nroy')}")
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

    for name, purpose in (
        ("evaluate", "judge parameter settings"),
        ("predict", "predict whole fields at parameter settings"),
    ):
        command = commands.add_parser(name, help=purpose)
        command.add_argument("points", metavar="POINTS.csv")
        command.add_argument("--output", required=True, metavar="OUT.nc")
        command.add_argument("--wave", type=int, metavar="K", help="default: the last")
        command.add_argument("--scenario", default="default", metavar="S")
        command.add_argument("--results", metavar="DIR", help="default: as in config/config.yaml, or results")
        command.set_defaults(action=_at_points, draws=None)
    command.add_argument("--draws", type=int, metavar="N", help="random fields to draw at each point")
    command.add_argument("--seed", type=int, default=0, help="for the draws")
    command.set_defaults(draws=0)
    return parser


def _init(args: argparse.Namespace) -> None:
    from nroy.commands.init import create_study

    own = (args.ensemble, args.design, args.observations, args.proxy, args.ranges, args.defaults)
    configuration = None
    if any((*own, args.variable)):
        if not args.ensemble:
            raise NroyError("a study of your own needs --design, --ensemble, and --observations or --proxy.")
        from nroy.commands.draft import Sources, draft

        configuration = draft(args.folder, Sources(*own), args.variable)
    create_study(args.folder, configuration)
    review = (
        "review what config/config.yaml marks CHECK, run `nroy check`, and then " if configuration else ""
    )
    print(f"Made a study in {args.folder}. In that folder, {review}run `snakemake --cores 2`.")


def _check(args: argparse.Namespace) -> None:
    from nroy.commands.check import check
    from nroy.reading.configuration import load_config

    for line in check(load_config(args.configfile)):
        print(line, flush=True)


def _at_points(args: argparse.Namespace) -> None:
    from nroy.api.study import Study, write_at_points
    from nroy.config.study import DEFAULT_FILE
    from nroy.config.yaml_file import read_yaml
    from nroy.storage.predictions import check_output

    output = Path(args.output)
    check_output(output)
    results = (
        args.results or (Path(DEFAULT_FILE).exists() and read_yaml(DEFAULT_FILE).get("results")) or "results"
    )
    study = Study(str(results), wave=args.wave, scenario=args.scenario)
    print(write_at_points(study, args.points, output, args.draws, getattr(args, "seed", 0)))


def main(argv: list[str] | None = None) -> int:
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
