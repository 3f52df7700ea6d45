"""Prints, a line each, what programs and configurations can rely on in whichever nroy is on the path."""

import argparse
import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

import nroy
import nroy.config

RENAMED = {"Recipe": "Extraction"}  # sections whose class had another name in 0.1


def arguments(name, function):
    """With the place of each that can be given by position, and its default."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is not each.VAR_KEYWORD:
            yield f"{name}({each})".replace(f": {inspect.formatannotation(each.annotation)}", "")
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {each.name} in place {place}"


def python_names():
    for name in nroy.__all__:
        yield f"nroy.{name}"
        for member, value in inspect.getmembers(getattr(nroy, name)):
            if member == "__init__" or not member.startswith("_"):
                yield f"nroy.{name}.{member}"
                if inspect.isfunction(value):
                    yield from arguments(f"nroy.{name}.{member}", value)


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        else:
            for word in action.option_strings or [action.dest]:
                yield f"{parser.prog} {word}, required: {action.required}, default: {action.default or None}"


def choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def keys():
    for module in pkgutil.iter_modules(nroy.config.__path__, "nroy.config."):
        for model in vars(importlib.import_module(module.name)).values():
            if inspect.isclass(model) and issubclass(model, BaseModel):
                section = RENAMED.get(model.__name__, model.__name__)
                for key, field in model.model_fields.items():
                    yield f"{section}.{key}"
                    yield from (f"{section}.{key}: {choice}" for choice in choices(field.annotation))
                    if not field.is_required():
                        yield f"{section}.{key} may be left out"


def rules():
    snakefile = Path(nroy.snakefile())
    text = "".join(path.read_text() for path in [snakefile, *snakefile.parent.glob("workflow/rules/*.smk")])
    return [f"rule {name}" for name in re.findall(r"^(?:rule|checkpoint) (\w+):", text, re.MULTILINE)]


if __name__ == "__main__":
    cli = "nroy.cli" if Path(nroy.__file__).with_name("cli.py").exists() else "nroy.commands.cli"
    parser = importlib.import_module(cli)._parser()
    print("\n".join({*python_names(), *flags(parser), *keys(), *rules()}))
