# E3SM v2's tropospheric zonal means, in four seasons, against ERA-Interim. No error is known, so none is given.
# docs/studies.md says where the data comes from, and what comes out.
edition: 3

parameters:
  ice_sed_ai: {min: 350, max: 1400, default: 500}
  clubb_c1: {min: 1, max: 5, default: 2.4}
  clubb_gamma_coef: {min: 0.1, max: 0.5, default: 0.12}
  zmconv_tau: {min: 1800, max: 14400, default: 3600}
  zmconv_dmpdz: {min: -0.002, max: -0.0001, default: -0.0007}

waves:
  - design: data/e3sm_zonal/design.csv
    ensemble: data/e3sm_zonal/ensemble.nc
    validation: 125  # of 250

fields:
  RELHUM:
    label: Relative humidity
    observations: data/e3sm_zonal/obs.nc
    select: {plev: {min: 10000}}
    error: {discrepancy: learn}
  T:
    label: Temperature
    observations: data/e3sm_zonal/obs.nc
    select: {plev: {min: 10000}}
    error: {discrepancy: learn}
  U:
    label: Zonal wind
    observations: data/e3sm_zonal/obs.nc
    select: {plev: {min: 10000}}
    error: {discrepancy: learn}

next_design: {runs: 62}

scenarios:
  no_worse:  # than the default, in any field
    reuse_emulators: true
    fields:
      RELHUM: {rmse_at_most: default}
      T: {rmse_at_most: default}
      U: {rmse_at_most: default}
