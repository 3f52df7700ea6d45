"""How a wave, a scenario or the command line overrides a section."""

from typing import Any

from nroy.config.fields import is_number

# Keys that choose between forms of one setting: giving any of one group drops the others' keys.
_RIVALS = {
    "observations": ({"path", "variable"}, {"run", "wave"}, {"value"}, {"min", "max"}),
    "sigma": ({"path", "variable"}, {"value"}),
    "basis": ({"variance"}, {"vectors"}),
    "observation": (
        {"sigma", "kernel", "length", "nugget", "wrap"},
        {"matrix"},
        {"samples", "dimension"},
        {"learn"},
    ),
}
_RIVALS["discrepancy"] = _RIVALS["observation"]


def override(base: Any, new: Any, key: str = "") -> Any:
    """Mappings merge key by key, and null removes a key. Anything else, and each selector, is replaced."""
    if not isinstance(new, dict):
        return new
    if key in ("observations", "sigma") and isinstance(base, str | int | float):
        base = {"path" if key == "observations" and not is_number(base) else "value": base}
    if not isinstance(base, dict) or (key == "length" and ("km" in base) != ("km" in new)):
        base = {}
    groups = _RIVALS.get(key, ())
    if key == "observations":
        base = _still_apply(base, new)
    dropped = {
        name for mine in groups if mine & set(new) for other in groups if other != mine for name in other
    }
    merged = {name: value for name, value in base.items() if name not in dropped}
    for name, value in new.items():
        if key == "observations" and name == "select" and isinstance(value, dict):
            merged[name] = (merged.get(name) or {}) | value  # here null means "without the field's selector"
        else:
            merged[name] = (
                value if key == "select" or name == "anomaly" else override(merged.get(name), value, name)
            )
    return {name: value for name, value in merged.items() if value is not None}


def _still_apply(observations: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Without the units or selection of a source that is being replaced by one of another kind."""
    given = {name for name, value in new.items() if value is not None}
    numbers = {"value", "min", "max"}
    gone = set()
    if given & {"run", "wave"} or (given & numbers and not numbers & set(observations)):
        gone.add("units")
    if given & numbers:
        gone.add("select")
    if given & {"run", "wave", *numbers}:
        gone |= {"anomaly", "missing_as"}
    if "path" in given and numbers & set(observations):
        gone.add("units")
    return {name: value for name, value in observations.items() if name not in gone}
