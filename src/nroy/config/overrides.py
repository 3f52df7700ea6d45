"""How a wave, a scenario or the command line overrides a section."""

from typing import Any

# Keys that choose between forms of one setting: giving any of one group drops the others' keys.
_RIVALS = {
    "observations": ({"path", "variable", "units"}, {"run", "wave"}),
    "sigma": ({"path", "variable"}, {"value"}),
    "basis": ({"variance"}, {"vectors"}),
    "observation": ({"sigma", "kernel", "length", "nugget", "wrap"}, {"matrix"}, {"samples", "dimension"}),
}
_RIVALS["discrepancy"] = _RIVALS["observation"]
_SHORT_FOR = {"observations": "path", "sigma": "value"}


def override(base: Any, new: Any, key: str = "") -> Any:
    """Mappings merge key by key, and null removes a key. Anything else, and each selector, is replaced."""
    if not isinstance(new, dict):
        return new
    if key in _SHORT_FOR and isinstance(base, str | int | float):
        base = {_SHORT_FOR[key]: base}
    if not isinstance(base, dict) or (key == "length" and ("km" in base) != ("km" in new)):
        base = {}
    groups = _RIVALS.get(key, ())
    dropped = {
        name for mine in groups if mine & set(new) for other in groups if other != mine for name in other
    }
    merged = {name: value for name, value in base.items() if name not in dropped}
    for name, value in new.items():
        merged[name] = value if key == "select" else override(merged.get(name), value, name)
    return {name: value for name, value in merged.items() if value is not None}
