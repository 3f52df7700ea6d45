"""A setting as the model reads it."""

import json
from pathlib import Path

import pytest
import yaml

from nroy.commands.export import in_format, in_template
from nroy.errors import NroyError

SETTING = {
    "tau": 0.1 + 0.2,
    "tiny": 1e-05,
    "levels": 7,
    "wet": False,
    "scheme": "it's: {{ tau }}",
    "id": "007",
}


@pytest.mark.parametrize(("form", "load"), [("yaml", yaml.safe_load), ("json", json.loads)])
def test_a_setting_comes_back_whole(form, load):
    back = load(in_format(SETTING, form))
    assert list(back.items()) == list(SETTING.items())
    assert list(map(type, back.values())) == list(map(type, SETTING.values()))


def test_a_namelist_is_fortran():
    assert in_format(SETTING | {"soil%k(2)": 1.5}, "namelist", "physics").decode().splitlines() == [
        "&physics",
        "  tau = 0.30000000000000004",
        "  tiny = 1.0e-05",
        "  levels = 7",
        "  wet = .false.",
        "  scheme = 'it''s: {{ tau }}'",
        "  id = '007'",
        "  soil%k(2) = 1.5",
        "/",
    ]
    with pytest.raises(NroyError, match="cloud cover is not a Fortran name"):
        in_format({"cloud cover": 1}, "namelist")
    with pytest.raises(NroyError, match="cannot name a namelist group"):
        in_format(SETTING, "namelist", "a/b")


def test_a_template_changes_only_within_its_braces(here):
    Path("t").write_text('{{tiny}} {{ scheme }} {{ seed }} {{ "{{" }} x }} {{1, 2}, {3}} {% ${#a}')
    assert in_template(SETTING, "t", seed=9) == b"1.0e-05 it's: {{ tau }} 9 {{ x }} {{1, 2}, {3}} {% ${#a}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{{ taus }}", "line 2.*Did you mean 'tau'"),
        ("{{ 2 * tau }}", "`formula`"),
        (None, "cannot be read"),
    ],
)
def test_a_faulty_template_is_refused(here, text, message):
    if text:
        Path("t").write_text(text)
    with pytest.raises(NroyError, match=message):
        in_template(SETTING, "t")
