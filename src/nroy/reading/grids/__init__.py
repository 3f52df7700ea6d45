"""Fields, from NetCDF, Zarr and xarray."""
