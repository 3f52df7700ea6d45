"""Validation errors in the user's terms: the place in their file, the cause and the likely fix."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from nroy.errors import NroyError, suggestion

Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], raw: Any, place: str) -> Model:
    """Raises one error that has a line for each problem."""
    try:
        return model.model_validate(raw)
    except ValidationError as error:
        raise NroyError("\n".join(_describe(model, raw, place, each) for each in error.errors())) from None


def _describe(model: type[BaseModel], raw: Any, place: str, error: Any) -> str:
    """One line for one of pydantic's errors. Lists count from 1, as waves do."""
    path = [step for step in error["loc"] if step != "[key]"]
    kind, given = error["type"], error["input"]
    if kind == "extra_forbidden":
        text = "unknown key. " + suggestion(str(path[-1]), _keys(model, path[:-1]))
    elif kind == "missing":
        text = "this key is required. Add it."
    elif kind == "literal_error":
        text = f"'{given}' is not allowed. " + suggestion(
            str(given), error["ctx"]["expected"].split("'")[1::2]
        )
    elif kind == "value_error":
        text = f"{error['ctx']['error']}."
    elif kind in ("model_type", "dict_type"):
        text = f"expected keys and values, as in {{key: value}}, but found {given!r}."
    else:
        text = f"{error['msg'].replace('Input should', 'should')}, but is {given!r}."
    for step in path:  # short forms were widened, so some steps are not in the user's file
        if isinstance(raw, list) and isinstance(step, int):
            place, raw = f"{place}[{step + 1}]", raw[step]
        elif isinstance(raw, dict) and isinstance(step, str):
            place, raw = f"{place}.{step}", raw.get(step)
    return f"{place.lstrip('.') or 'the file'}: {text}"


def _keys(model: type[BaseModel], path: list[Any]) -> list[str]:
    """Those allowed at this place in the file, from which to suggest one."""
    for step in path:
        if step in model.model_fields:
            model = _model_in(model.model_fields[step].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


class Problems:
    """Collects what is wrong, so that users see it all at once."""

    def __init__(self) -> None:
        self.lines: dict[str, str] = {}

    def add(self, text: str, context: str = "") -> None:
        for line in text.splitlines():
            self.lines.setdefault(line, context)

    def check(self, model: type[Model], raw: Any, place: str, context: str = "") -> Model | None:
        try:
            return validated(model, raw, place)
        except NroyError as error:
            self.add(str(error), context)
            return None

    def stop_if_any(self, subject: str) -> None:
        if self.lines:
            lines = [f"  {line}{f' ({context})' if context else ''}" for line, context in self.lines.items()]
            count = "a problem" if len(lines) == 1 else f"{len(lines)} problems"
            raise NroyError("\n".join([f"{subject} has {count}:", *lines]))
