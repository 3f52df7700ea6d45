"""The kinds of value that sections share. Short forms are widened, so the rest of nroy sees one form."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict
from pydantic import Field as Rule

from nroy.limits import MAX_RUNS


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def as_whole(value: Any) -> Any:
    """Accept 1e6, as a float or as the string that `--config` delivers."""
    try:
        number = float(value) if isinstance(value, str | float) else None
    except ValueError:
        return value
    return int(number) if number is not None and number.is_integer() else _no_truth_value(value)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def short_for(key: str) -> Callable[[Any], Any]:
    return lambda value: value if isinstance(value, dict | BaseModel) else {key: value}


def _folder_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or name[:1] in ("", "."):
        raise ValueError("this name becomes a folder: use no leading dot, outer space or control character")
    if len(name.encode()) > 70:
        raise ValueError("this name becomes a folder: use at most 70 bytes")
    return name


def checked_selector(value: Any) -> Any:
    """Only its form: whether the coordinate has such values is known when a file is read."""
    if isinstance(value, dict):
        if not value or set(value) - {"min", "max"}:
            raise ValueError("a range has the keys min and max, or one of them")
        items = list(value.values())
    else:
        items = as_list(value)
    if not items or not all(isinstance(item, str | int | float) for item in items):
        raise ValueError("give a value, a list of values, or {min: ..., max: ...}")
    return value


Number = Annotated[float, BeforeValidator(_no_truth_value)]

Positive = Annotated[Number, Rule(gt=0)]

Whole = Annotated[int, BeforeValidator(as_whole)]

RunCount = Annotated[Whole, Rule(ge=1, le=MAX_RUNS)]

Text = Annotated[str, Rule(min_length=1)]

Name = Annotated[str, AfterValidator(_folder_name)]

Selector = Annotated[Any, AfterValidator(checked_selector)]

Texts = Annotated[list[Text], BeforeValidator(as_list)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )
