"""Every form of error, and every structured solve, against a dense matrix built here."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import cho_factor, cho_solve

from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid, Layout
from nroy.maths.basis.projections import both_implausibilities
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.covariance.terms import Covariance
from nroy.reading.errors.covariance import build_covariance

import helpers
from helpers import LAT, LON, dense_error

KERNELS = {
    "gaussian": lambda h: np.exp(-(h**2)),
    "exponential": lambda h: np.exp(-h),
    "matern32": lambda h: (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h),
    "matern52": lambda h: (1 + 5**0.5 * h + 5 * h**2 / 3) * np.exp(-(5**0.5) * h),
}
CELLS = len(LAT) * len(LON)
HOLES = np.random.default_rng(0).random((8, 12)) > 0.3


def gaps(values):
    return np.abs(values[:, None] - values)


def chords(lon):
    return 360 / np.pi * np.sin(np.radians(gaps(lon)) / 2)


def kilometres(lat, lon):
    """Chords, from the haversine formula."""
    lat, lon = np.radians(lat), np.radians(lon)
    return (
        2
        * 6371
        * np.sqrt(
            np.sin(gaps(lat) / 2) ** 2 + np.outer(np.cos(lat), np.cos(lat)) * np.sin(gaps(lon) / 2) ** 2
        )
    )


def layout(mask=None, **axes):
    axes = axes or {"lat": LAT, "lon": LON}
    coords = {
        name: Coordinate((name,), values, role=name if name in ("lat", "lon") else "")
        for name, values in axes.items()
    }
    shape = tuple(map(len, axes.values()))
    return Layout(Grid(tuple(axes), shape, coords), np.ones(shape, bool) if mask is None else mask, "K", {})


def solver(terms, on, dense_cells=0, **more):
    return solver_for(
        build_covariance(Error(observation=terms, **more), on, Extraction(variable="tas")), dense_cells
    )


def check(terms, on, w, structure, **more):
    used = on.mask.ravel()
    w = w[used][:, used]
    fields = np.random.default_rng(1).normal(size=(11, used.sum()))
    expected = fields @ cho_solve(cho_factor(w), fields.T)
    structured, small = solver(terms, on, **more), solver(terms, on, 10**6, **more)
    assert structured.structure == structure
    for each in (structured, small):
        np.testing.assert_allclose(each.gram(fields, 2), expected, rtol=1e-6, atol=1e-8 * expected.max())
        np.testing.assert_allclose(each.forward_gram(fields), fields @ w @ fields.T, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(each.solve(fields[:2]) @ w, fields[:2], atol=1e-6)
        assert np.isnan(each.log_determinant) == ("conjugate" in each.structure)
        assert not abs(each.log_determinant - np.linalg.slogdet(w)[1]) > 1e-6


DIRECT, ITERATED = "Kronecker product", "Kronecker products, by conjugate gradients"


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("wrap", [False, True])
def test_lengths_per_coordinate(kernel, masked, wrap):
    sigma = {"value": 0.3, "regions": [{"lat": {"max": -40}, "value": 3}]}
    term = {
        "sigma": sigma,
        "kernel": kernel,
        "length": {"lat": 25, "longitude": 40},
        "nugget": 0.05,
        "wrap": wrap,
    }
    factors = KERNELS[kernel](gaps(LAT) / 25), KERNELS[kernel]((chords(LON) if wrap else gaps(LON)) / 40)
    w = dense_error(np.repeat(np.where(LAT < -40, 3, 0.3), 12), *factors, nugget=0.05)
    check(term, layout(HOLES if masked else None), w, ITERATED if masked else DIRECT)


def test_uncorrelated_terms_add_and_the_factor_scales_them():
    check([{"sigma": 3}], layout(HOLES), 100 * np.eye(CELLS), "diagonal", discrepancy={"sigma": 4}, factor=2)


def test_cells_are_uncorrelated_along_a_dimension_with_no_length():
    levels = np.arange(3.0)
    w = np.kron(
        KERNELS["matern32"](gaps(LAT) / 30), np.kron(np.eye(3), KERNELS["matern32"](chords(LON) / 50))
    )
    terms = [{"sigma": 1, "kernel": "matern32", "length": {"lat": 30, "lon": 50}}, {"sigma": 0.5}]
    check(terms, layout(lat=LAT, level=levels, lon=LON), w + 0.25 * np.eye(len(w)), DIRECT)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "lon", [LON, np.arange(-35, 49, 7.0), np.arange(11) * 360 / 11], ids=["global", "regional", "odd"]
)
def test_kilometres_alone_and_in_a_sum(lon, masked):
    on = layout(HOLES[:, : len(lon)] if masked else None, lat=LAT, lon=lon)
    distance = kilometres(np.repeat(LAT, len(lon)), np.tile(lon, 8))
    first = {"sigma": 2, "kernel": "matern52", "length": {"km": 2500}, "nugget": 0.1}
    w = dense_error(2, KERNELS["matern52"](distance / 2500), nugget=0.1)
    check(first, on, w, DIRECT if lon[0] == 0 and not masked else ITERATED)
    second = {"sigma": 1, "kernel": "exponential", "length": {"lat": 15, "lon": 45}}
    other = dense_error(1, np.exp(-gaps(LAT) / 15), np.exp(-(gaps(lon) if lon[0] else chords(lon)) / 45))
    check([first, second], on, w + other, ITERATED)


def test_kilometres_with_longitude_first():
    distance = kilometres(np.tile(LAT, 12), np.repeat(LON, 8))
    term = {"sigma": 1, "kernel": "exponential", "length": {"km": 900}}
    check(term, layout(lon=LON, lat=LAT), np.exp(-distance / 900), DIRECT)


def test_two_correlated_terms_on_a_masked_grid():
    terms = [
        {"sigma": 1, "kernel": "gaussian", "length": {"lat": 30, "lon": 40}, "nugget": 0.02},
        {
            "sigma": {"value": 2, "regions": [{"lon": {"min": 300, "max": 60}, "value": 0}]},
            "kernel": "exponential",
            "length": {"lat": 50},
        },
    ]
    w = dense_error(1, np.exp(-((gaps(LAT) / 30) ** 2)), np.exp(-((chords(LON) / 40) ** 2)), nugget=0.02)
    w += dense_error(
        np.tile(np.where((LON >= 300) | (LON <= 60), 0, 2), 8), np.exp(-gaps(LAT) / 50), np.eye(12)
    )
    check(terms, layout(HOLES), w, ITERATED)


def scattered(cells, times=0):
    rng = np.random.default_rng(4)
    lat, lon = rng.uniform(-80, 80, cells), rng.uniform(0, 360, cells)
    coords = {"lat": Coordinate(("ncol",), lat, role="lat"), "lon": Coordinate(("ncol",), lon, role="lon")}
    dims, shape = (("time", "ncol"), (times, cells)) if times else (("ncol",), (cells,))
    return Layout(Grid(dims, shape, coords), np.ones(shape, bool), "K", {}), lat, lon


def test_unstructured_grids():
    term = {"sigma": 1, "kernel": "exponential", "length": {"km": 2000}}
    on, lat, lon = scattered(40)
    w = np.exp(-kilometres(lat, lon) / 2000)
    check(term, on, w, "dense Cholesky")
    check(term, scattered(40, 3)[0], np.kron(np.eye(3), w), DIRECT)


def test_sigma_map_samples_and_matrix(here):
    rng, on, like = np.random.default_rng(3), layout(HOLES), helpers.model(0, 1, 0)
    sigma = like.copy(data=rng.uniform(1, 2, like.shape)).assign_attrs(units="degC")
    sigma.transpose().isel(lat=slice(None, None, -1)).rename("spread").to_netcdf("sigma.nc")
    term = {"sigma": {"path": "sigma.nc", "variable": "spread"}}
    check(term, on, np.diag(sigma.values.ravel() ** 2), "diagonal")
    sigma.isel(lon=0, drop=True).to_netcdf("zonal.nc")
    check({"sigma": {"path": "zonal.nc"}}, on, np.diag(np.repeat(sigma.values[:, 0], 12) ** 2), "diagonal")

    samples = xr.concat([like + rng.normal(size=like.shape) for _ in range(5)], "decade")
    samples.transpose("lon", "decade", "lat").to_netcdf("samples.nc")
    spread = np.cov(samples.values.reshape(5, -1).T)
    low_rank = {"samples": "samples.nc", "dimension": "decade"}
    check([low_rank, {"sigma": 0.5}], on, spread + 0.25 * np.eye(CELLS), "diagonal, plus rank 5")
    w = dense_error(1, np.exp(-gaps(LAT) / 20), np.eye(12))
    check(
        [low_rank, {"sigma": 1, "kernel": "exponential", "length": {"lat": 20}}],
        on,
        spread + w,
        ITERATED + ", plus rank 5",
    )
    for dense_cells in (0, 10**6):
        with pytest.raises(NroyError, match="add an uncorrelated term"):
            solver(low_rank, on, dense_cells)

    w += spread
    xr.DataArray(w, dims=("row", "column"), name="w").to_netcdf("all.nc")
    xr.DataArray(w.reshape(8, 12, 8, 12), {"lat": LAT}, ("lat", "lon", "lat2", "lon2"), "w").to_netcdf(
        "four.nc"
    )
    np.save("used.npy", w[HOLES.ravel()][:, HOLES.ravel()])
    np.savetxt("all.csv", w, delimiter=",")
    for name in ("all.nc", "four.nc", "used.npy", "all.csv"):
        check({"matrix": name}, on, w, "dense Cholesky")
    for matrix, message in (
        (np.triu(w), "not symmetric"),
        (w[:5, :5], "square matrix of either size"),
        (1 - 0.9 * np.eye(CELLS), "indefinite"),
    ):
        np.save("bad.npy", matrix)
        with pytest.raises(NroyError, match=message):
            solver({"matrix": "bad.npy"}, on)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dense_cells", [0, 10**6])
def test_a_singular_error_is_refused_with_a_nugget_that_works(masked, dense_cells):
    term, on = (
        {"sigma": 1, "kernel": "gaussian", "length": {"lat": 200, "lon": 300}},
        layout(HOLES if masked else None),
    )
    with pytest.raises(NroyError, match="singular") as refusal:
        solver(term, on, dense_cells)
    nugget = float(str(refusal.value).split("nugget: ")[1].split()[0])
    assert np.isfinite(
        solver(term | {"nugget": nugget}, on, dense_cells).gram(np.eye(on.mask.sum())[:2])
    ).all()


def test_zero_sigma_is_refused():
    with pytest.raises(NroyError, match="not positive at 12 of 96 cells"):
        solver({"sigma": {"value": 1, "regions": [{"lat": 70, "value": 0}]}}, layout())


def test_a_dense_matrix_that_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(Covariance, "dense", None)
    with pytest.raises(NroyError, match=r"16,000\.0 GB.*What would work"):
        solver_for(Covariance(np.ones(10**6, bool), matrices=(np.broadcast_to(1.0, (10**6, 10**6)),)))


@pytest.mark.parametrize("times", [0, 3])
def test_the_sparse_route_is_taken_only_where_the_exact_one_does_not_fit_or_when_asked(monkeypatch, times):
    term, on = {"sigma": 1, "kernel": "exponential", "length": {"km": 900}}, scattered(300, times)[0]
    assert not solver(term, on).approximate
    assert not solver(term, on, sparse_above=1000).approximate
    assert solver(term, on, 2000, sparse_above=299).approximate
    monkeypatch.setattr("nroy.maths.covariance.solver.memory_available", lambda: 8 * 300**2)
    assert solver(term, on).approximate


def test_both_projections():
    rng, term = np.random.default_rng(0), {"sigma": 2, "kernel": "exponential", "length": {"lat": 30}}
    w = dense_error(2, np.exp(-gaps(LAT) / 30), np.eye(12))
    vectors, misses = np.linalg.qr(rng.normal(size=(CELLS, 3)))[0], rng.normal(size=(4, CELLS))
    for found, weight in zip(
        both_implausibilities(vectors.T, misses, solver(term, layout())),
        (np.eye(CELLS), np.linalg.inv(w)),
        strict=True,
    ):
        project = np.linalg.solve(vectors.T @ weight @ vectors, vectors.T @ weight)
        np.testing.assert_allclose(
            found, [c @ np.linalg.solve(project @ w @ project.T, c) for c in misses @ project.T]
        )


def relative_sd(terms, observed, on, transform=None):
    error = Error(**Error(observation=terms).model_dump())  # as a job receives it
    return np.sqrt(
        build_covariance(error, on, Extraction(variable="v", transform=transform), observed).variance()
    )


def test_percentages_are_of_the_observed_value_in_regions_too():
    observed = np.random.default_rng(0).normal(size=(8, 12))
    regions = [{"lat": {"max": -40}, "value": "50 %"}, {"lat": 70, "value": 2}]
    expected = np.abs(observed) * np.where(LAT < -40, 0.5, 0.15)[:, None]
    expected[-1] = 2
    found = relative_sd({"sigma": {"value": "15%", "regions": regions}}, observed[HOLES], layout(HOLES))
    np.testing.assert_allclose(found, expected[HOLES])
    scalar = Layout(Grid((), (), {}), np.array(True), "", {})
    assert relative_sd({"sigma": "15%"}, np.array([-60.0]), scalar) == pytest.approx([9])


@pytest.mark.parametrize(
    ("name", "function"),
    [("log", np.log), ("log10", np.log10), ("sqrt", np.sqrt), ("logit", lambda z: np.log(z / (1 - z)))],
)
def test_a_percentage_is_of_the_value_before_its_transform(name, function):
    values = np.linspace(0.05, 0.8, 8)
    draws = function(values * (1 + 0.01 * np.random.default_rng(0).normal(size=(20000, 1))))
    found = relative_sd({"sigma": "1%"}, function(values), layout(lat=LAT), name)
    np.testing.assert_allclose(found, draws.std(0), rtol=0.02)


def test_a_percentage_of_zero_is_refused_unless_another_term_gives_a_floor():
    observed = np.arange(8.0)
    with pytest.raises(NroyError, match=r"which is 0 at 1 of its cells, first at lat.*-70.*add a floor"):
        relative_sd({"sigma": "15%"}, observed, layout(lat=LAT))
    assert relative_sd([{"sigma": "15%"}, {"sigma": 0.1}], observed, layout(lat=LAT))[0] == pytest.approx(0.1)
    for text in ("0%", "-5%", "a%", "%5", "nan%"):
        with pytest.raises(ValueError, match="must be above 0, as in 15%"):
            Error(observation={"sigma": text})
