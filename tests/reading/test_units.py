import pytest
from cf_units import Unit
from hypothesis import given, settings
from hypothesis import strategies as st
from small_files import assert_means, on_map, read, said

from nroy.errors import NroyError
from nroy.reading.grids.units import conversion

YEAR = 365.2422

# One of the first is so many of the second.
PAIRS = f"""
kg m-2 s-1 | mm/day | 86400;  mm d-1 | kg/m2/s | {1 / 86400}
KG/M2/S | MM/DAY | 86400;  kg/m2s | kg m-2 s-1 | 1
kg/m^2 s | kg m-2 s-1 | 1;  kg/(m2*s) | kgm-2s-1 | 1;  mm/dy | mm/day | 1;  millimeters/day | mm day-1 | 1
mm H2O/s | mm/s | 1;  m of water equivalent | mm | 1000
m w.e. a-1 | mm/yr | 1000;  m/yr | mm/day | {1000 / YEAR}
m year-1 | m yr-1 | 1;  inches | mm | 25.4;  mm/hr | mm per day | 24;  kg m**-2 | cm | 0.1
hPa | Pa | 100;  mb | PA | 100;  millibars | hpa | 1;  dbar | Pa | 1e4;  N/m2 | Pa | 1;  uatm | Pa | 0.101325
dyne/centimeter^2 | N m-2 | 0.1;  Nm-2 | Pa | 1;  J/kg | m2 s-2 | 1;  gpm | m | 1;  Pa s**-1 | hPa/day | 864
Wm-2 | W m-2 | 1;  W m**-2 | w/m^2 | 1
mW m-2 | W m-2 | 1e-3;  W m⁻² | watts per square meter | 1;  PW | W | 1e15
W/m2K | W m-2 K-1 | 1;  -1 W m-2 | W/m2 | -1;  MJ m-2 day-1 | W m-2 | {1e6 / 86400};  W.m-2 | W m^{{-2}} | 1
% | 1 | 0.01;  (0 - 1) | % | 100;  0-1 | 1 | 1
none | m^2/m^2 | 1;  - | 1 | 1;  fraction | percent | 100;  ~ | 1 | 1
centimeter/s | m/s | 0.01;  ms-1 | m s-1 | 1
cms-1 | m/s | 0.01;  knots | m/s | {1852 / 3600};  ms | s | 1e-3
g/kg | kg kg-1 | 1e-3;  gram/kilogram | g/kg | 1;  psu | 1e-3 | 1
PSU | psu | 1;  PSS-78 | psu | 1;  psu | g/kg | 1
gC/m^2/s | kg m-2 s-1 | 1e-3;  g C m-2 day-1 | gC/m^2/s | {1 / 86400}
PgC/yr | GtC yr-1 | 1;  gCm-2 | kgC/m2 | 1e-3
g m-2 yr-1 | g m-2 d-1 | {1 / YEAR};  mmol/m^3 | mol m-3 | 1e-3
mmol N m-3 | umol/L | 1;  mg/m^3 | kg m-3 | 1e-6
Sv | m3 s-1 | 1e6;  10**6 m**3/s | Sv | 1
10^6 km^2 | km2 | 1e6;  10^6 km^2 | m2 | 1e12;  10⁶ km² | km2 | 1e6
million km2 | 1e6 km2 | 1;  10^-3 | 1e-3 | 1;  x10^-5 s-1 | 1/s | 1e-5;  1.e-3 | 0.001 | 1;  Mg | kg | 1000
micron | m | 1e-6;  um | micron | 1;  µm | m | 1e-6
#/cm3 | cm-3 | 1;  ppmv | mol mol-1 | 1e-6;  ppm | ppmv | 1
ppb | 1e-9 | 1;  degC/day | K/day | 1;  deg C m/s | K m s-1 | 1;  widgets/day | widgets/h | {1 / 24}
.01 m | m | 0.01;  (cm/s)^2 | (m/s)^2 | 1e-4;  (m s-1)^2 | (m/s)^2 | 1;  (m/s)^2 | m2 s-2 | 1
mS/cm | S m-1 | 0.1
kg (C) m-2 | g m-2 | 1000;  (gC/m2)^2 | (kgC/m2)^2 | 1e-6;  mm/month | cm mon-1 | 0.1
rad | degrees | 57.29578
"""


@pytest.mark.parametrize("pair", PAIRS.strip().replace("\n", ";").split(";"))
def test_conversions_both_ways(pair):
    source, target, factor = pair.split("|")
    assert conversion(source, target) == (pytest.approx(float(factor), rel=1e-5), 0)
    assert conversion(target, source) == (pytest.approx(1 / float(factor), rel=1e-5), 0)


@pytest.mark.parametrize(
    ("source", "target", "ten"),
    [
        *((celsius, "K", 283.15) for celsius in ("degree_C", "[degC]", "(degC)", "degrees Celsius")),
        ("0.1 degC", "K", 274.15),
        ("K", "0.01 deg C", -26315),
        ("Kelvin", "deg. C", -263.15),
        ("°C", "degF", 50),
        ("C", "celsius", 10),
    ],
)
def test_temperatures(source, target, ten):
    scale, offset = conversion(source, target)
    assert 10 * scale + offset == pytest.approx(ten)


ALIKE = [
    ("m", "cm", "km", "inch"),
    ("s", "h", "day"),
    ("kg", "g", "Gt"),
    ("W", "mW"),
    ("S", "mS"),
    ("Pa", "bar"),
]


@st.composite
def two_spellings(draw, depth=2):
    """Units of one dimension, each built in its own way from UDUNITS' grammar."""
    if not depth or not draw(st.integers(0, 3)):
        words = st.sampled_from(draw(st.sampled_from(ALIKE)))
        return draw(words), draw(words)
    forms = draw(
        st.sampled_from(
            [
                ("({}) ({})", "({}).({})", "({})*({})"),
                ("({})/({})", "({}) ({})-1", "({}) per ({})", "({})*({})^-1"),
                ("({})^2", "({})2", "({})**2", "({})²"),
                (".01 {}", "1e3 {}", "10^-2 {}", "2.5*{}", "{}"),
            ]
        )
    )
    parts = zip(draw(two_spellings(depth - 1)), draw(two_spellings(depth - 1)), strict=True)
    return tuple(draw(st.sampled_from(forms)).format(*each) for each in parts)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(two_spellings())
def test_what_cf_units_reads_rightly_is_left_to_it(pair):
    source, target = pair
    assert conversion(source, target) == (pytest.approx(Unit(source).convert(1.0, target), rel=1e-12), 0)


@pytest.mark.parametrize(
    "pair",
    [
        "K|m",
        " mm|mm/day",
        " s|Hz",
        " psu|1",
        " ppt|0.001",
        " mm/month|mm/day",
        " ppmv|kg kg-1",
        " mol/mol|kg/kg",
        " m3 m-3|kg kg-1",
        " gC m-2 d-1|mm/day",
        " gCO2 m-2|gC m-2",
        " kg CO2|kg",
        " degrees|1",
        " dBZ|mm6 m-3",
        " J m-2|W m-2",
        " kg s-1|Sv",
        " 0 m|m",
        " 1e999 m|m",
    ],
)
def test_what_differs_or_is_ambiguous_is_refused(pair):
    with pytest.raises(NroyError, match="cannot be converted"):
        conversion(*pair.split("|"))


@pytest.mark.parametrize(
    ("runs", "observed", "value"),
    [
        ({"positive": "up"}, {"positive": "Down"}, -8),
        (
            {"standard_name": "surface_upward_latent_heat_flux"},
            {"standard_name": "surface_downward_latent_heat_flux"},
            -8,
        ),
        ({"positive": "up"}, {"positive": "up", "standard_name": "surface_downward_latent_heat_flux"}, 8),
        ({"positive": "down"}, {"standard_name": "surface_downward_eastward_stress"}, 8),
        ({"positive": "up"}, {}, 8),
        ({"units": "0.001", "standard_name": "sea_water_salinity"}, {"units": "1"}, 8),
        ({"units": "psu"}, {"units": "ppt"}, 8),
        ({"units": "psu"}, {"units": "kg/kg", "long_name": "Salinity"}, 8000),
        ({"units": "m"}, {"units": "m**2 s**-2", "standard_name": "geopotential"}, 8 / 9.80665),
        ({}, {"units": "degC", "standard_name": "air_temperature_anomaly"}, 8),
    ],
)
def test_what_attributes_say_of_sign_and_meaning(here, runs, observed, value):
    fields = read(on_map(value, **runs), on_map(8, **observed))
    assert_means(fields, value)
    assert ("Changed the sign" in said(fields)) == (value < 0)
