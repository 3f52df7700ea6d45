# The Planet Simulator's June against the NCEP reanalysis. docs/gcm.md says how to run it, and what comes out.
edition: 3
seed: 1

parameters:  # the defaults are the model's own
  tswr1: {min: 0.04, max: 0.16, scale: log, default: 0.077}  # clouds' albedo in visible light
  tswr2: {min: 0.03, max: 0.12, scale: log, default: 0.065}  # their backscatter in the near infrared
  tswr3: {min: 0.002, max: 0.012, scale: log, default: 0.0055}  # and their absorption there
  th2oc: {min: 0.01, max: 0.05, default: 0.024}  # absorption by the water vapour continuum
  acllwr: {min: 0.03, max: 0.3, scale: log, default: 0.1}  # clouds' absorption of longwave radiation
  gamma: {min: 0.003, max: 0.03, scale: log, default: 0.01}  # evaporation of falling rain
  rcritmod: {min: 0.9, max: 1.06, default: 1}  # a factor on the humidity at which clouds form
  vdiff_lamm: {min: 50, max: 500, scale: log, default: 160, units: m}  # the mixing length
  zumin: {min: 0.3, max: 4, scale: log, default: 1, units: m s-1}  # the least wind in surface fluxes

simulator:
  command: "{python} plasim.py run {directory} {output} {seed}"
  templates: [templates/radmod_namelist, templates/rainmod_namelist, templates/fluxmod_namelist]
  runs_per_job: 6
  minutes_per_run: 1
  timeout_minutes: 10

waves:  # 72 runs in all
  - {runs: 32, replicates: 4}
  - {runs: 15, replicates: 3}
  - {runs: 15, replicates: 3}

fields:  # no error is known, so none is stated
  TREFHT: &reanalysis
    observations: NCEP_06_climo.nc
    regrid: conservative
    error: {discrepancy: learn}
  FLUT: *reanalysis
  FSNTOA: *reanalysis
  LHFLX: *reanalysis

matching: {samples: 200000}
