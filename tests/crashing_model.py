"""A made-up model with every kind of parameter, which crashes in a corner. A benchmark uses it too."""

KINDS = {
    "a": {"min": 0, "max": 1},
    "b": {"min": 0, "max": 1},
    "steps": {"min": 1, "max": 8, "type": "integer"},
    "scheme": {"values": ["kessler", "morrison", "p3"]},
    "solar": {"value": 1361},
}


def in_corner(table):
    return (table["a"] > 0.6) & (table["b"] > 0.6)


def rainfall(table):
    offset = table["scheme"].map({"kessler": 0.0, "morrison": 1.0, "p3": 0.3})
    return offset + 1 / table["steps"] + 0.1 * table["a"]
