"""The workflow as it is installed."""

from pathlib import Path


def bundle() -> Path:
    """Inside the package when installed from a wheel; the checkout's root otherwise."""
    package = Path(__file__).parents[1]
    return package / "bundle" if (package / "bundle").is_dir() else package.parents[1]


def snakefile() -> str:
    """The path of nroy's Snakefile, for `include:` or `snakemake -s`."""
    return str(bundle() / "Snakefile")
