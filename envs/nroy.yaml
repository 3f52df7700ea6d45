# The same packages as pyproject.toml. nroy itself goes in afterwards: pip install --no-deps .
name: nroy
channels: [conda-forge, bioconda]
dependencies:
  - python>=3.11
  - pip
  - cf-units>=3.3
  - cftime>=1.6.4
  - dask>=2025.1
  - jinja2>=3.1
  - matplotlib>=3.10
  - netcdf4>=1.7
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - pillow>=10.1
  - psutil>=5.9
  - pydantic>=2.9
  - pyyaml>=6.0
  - scikit-learn>=1.6
  - scipy>=1.15
  - snakemake>=9.27,<10
  - threadpoolctl>=3.5
  - xarray>=2025.1
  - zarr>=3.0
