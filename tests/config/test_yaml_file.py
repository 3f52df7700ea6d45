import contextlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nroy.config import yaml_file
from nroy.errors import NroyError

pytestmark = pytest.mark.usefixtures("here")


def read(content):
    Path("a.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return yaml_file.read_yaml("a.yaml")


def doubling(first, form, times=60):
    return f"a0: &a0 {first}\n" + "".join(
        f"a{k + 1}: &a{k + 1} {form.replace('@', f'*a{k}')}\n" for k in range(times)
    )


REFUSED = {
    "deep": ("a: " + "[" * 5000, "over 50 levels"),
    "deep by indent": ("".join(" " * k + "a:\n" for k in range(999)), "line 50: .*over 50 levels"),
    "deep by aliases": (doubling("1", "[@]"), "over 50 levels"),
    "cyclic": ("a: &x {b: [*x]}", r"\*x is inside itself"),
    "aliases": (doubling("1", "[@, @]"), "over 100,000 values"),
    "merges": (doubling("{b: 1}", "{<<: [@, @]}"), "over 100,000 values"),
    "long aliases": (doubling("x" * 9999, "[@, @]"), "over 2,000,000 characters"),
    "large": ("#" * 2_000_001, "at most 2,000,000 bytes"),
    "digits": ("a: " + "9" * 5000, "5,000 digits"),
    "python": ("a: !!python/name:os.getcwd", "tag '!!python/name:os.getcwd' does not fit"),
    "mapping": ("a: !!map [1]", "tag '!!map' does not fit"),
    "int": ("a: !!int one", "'one' is not of the kind"),
    "bool": ("a: !!bool maybe", "'maybe' is not of the kind"),
    "float": ("a: !!float ''", "is not of the kind"),
    "escape": ('a: "\\UFFFFFFFF"', "backslash"),
    "surrogate": ('a: "\\ud800"', "backslash"),
    "pasted": ("a:\xa0[1]\nb: 2", "non-breaking space"),
    "control": ("a: \x07", "special characters"),
    "cp1251": ("a: 1\nb: жизнь".encode("cp1251"), "line 2: .*Save it as UTF-8"),
    "cp1250": ("a: srážky.nc".encode("cp1250"), "Save it as UTF-8"),
    "shift_jis": ("a: 気温".encode("shift_jis"), "Save it as UTF-8"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refused_in_one_line(kind):
    content, message = REFUSED[kind]
    with pytest.raises(NroyError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 350


def test_what_studies_use_is_read():
    assert read("a: &e {s: !!str 1, t: 2}\nb: {<<: *e, t: 3}") == {
        "a": {"s": "1", "t": 2},
        "b": {"s": "1", "t": 3},
    }
    assert read("température: °C  # ½".encode("cp1252")) == {"température": "°C"}
    assert read("a: 1  # 気温".encode("shift_jis")) == {"a": 1}
    assert read("気温: 1".encode("utf-16")) == {"気温": 1}


TAGS = ("int", "float", "bool", "null", "map", "seq", "merge", "set", "omap", "binary", "timestamp")
PIECES = [*"[]{},:-?|>'\"#%\\\n\t a1_~é", *(f"!!{tag} " for tag in TAGS)]
PIECES += [
    ": ",
    "- ",
    "\n  ",
    "a: ",
    "<<: ",
    "&x ",
    "*x ",
    "0x",
    "1e999",
    "1:1",
    "\\u",
    "\n%YAML 1.1\n",
    "! ",
]


@settings(
    derandomize=True, database=None, deadline=None, max_examples=400, suppress_health_check=list(HealthCheck)
)
@given(
    st.binary(max_size=40)
    | st.lists(st.sampled_from(PIECES), max_size=12).map(lambda pieces: "a: " + "".join(pieces))
)
def test_any_file_gives_a_mapping_or_a_message(content):
    with contextlib.suppress(NroyError):
        assert isinstance(read(content), dict)
