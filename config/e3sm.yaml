# E3SM v2 zonal means against ERA-Interim. docs/studies.md says where the data comes from, and what comes out.
parameters: data/e3sm_zonal/ranges.csv

waves:
  - design: data/e3sm_zonal/design.csv
    ensemble: data/e3sm_zonal/ensemble.nc
    validation: 187  # the first 63 are left: 62 to train on, and run 63 as the proxy
    exclude: [63]

# The reanalysis comes with no error estimate: these sigmas and lengths are illustrations.
fields:
  humidity:
    variable: RELHUM
    observations: data/e3sm_zonal/obs.nc
    select: {season: JJA}
    error:
      observation: {sigma: 3, kernel: gaussian, length: {lat: 10, plev: 10000}, nugget: 0.1}
  temperature:
    variable: T
    observations: data/e3sm_zonal/obs.nc
    select: {season: JJA}
    error:
      observation: {sigma: 1, kernel: gaussian, length: {lat: 10, plev: 10000}, nugget: 0.1}

next_design: {runs: 62}

scenarios:
  generous:
    fields:
      humidity: {error: {factor: 8}}
      temperature: {error: {factor: 8}}
  proxy:
    fields:
      humidity: {observations: {run: 63}}
      temperature: {observations: {run: 63}}
