# The built-in example: one wave of a toy energy-balance model. Every key is described in docs/configuration.md.
edition: 3
seed: 0

parameters:
  olr_offset: {min: 202, max: 212}
  olr_slope: {min: 1.8, max: 2.3}
  diffusivity: {min: 0.35, max: 0.8, scale: log}
  hadley_boost: {min: 0, max: 2.5}
  westerly_wind: {min: 0.2, max: 3, scale: log}
  ocean_albedo: {min: 0.24, max: 0.28}
  land_albedo: {min: 0.24, max: 0.36}
  ice_albedo: {min: 0.48, max: 0.62}
  freezing_point: {min: -14, max: -5}
  stratus_albedo: {min: 0, max: 0.2}
  convective_warming: {min: 0, max: 40}
  ocean_transport: {min: 0, max: 70}
  lapse_rate: {min: 5, max: 8}

# The setting that made the observations. It is only marked in the report; matching never sees it.
truth:
  olr_offset: 207
  olr_slope: 2.05
  diffusivity: 0.5
  hadley_boost: 1.1
  westerly_wind: 0.9
  ocean_albedo: 0.262
  land_albedo: 0.31
  ice_albedo: 0.57
  freezing_point: -8.5
  stratus_albedo: 0.07
  convective_warming: 17
  ocean_transport: 32
  lapse_rate: 6.2

waves:
  - {runs: 111, validation: 49}  # 62 are trained on

simulator:
  command: "{python} -m nroy.example {parameters} {output}"
  runs_per_job: 16
  minutes_per_run: 0.1

fields:
  temperature:
    variable: tas
    observations: nroy:example
    error:
      observation:
        sigma: {value: 0.333, regions: [{lat: {max: -54}, value: 3.33}]}
        kernel: gaussian
        length: {lat: 5, lon: 5}

next_design: {runs: 62}
