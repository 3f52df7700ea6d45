# FAMOUS forest fraction, with one run standing in for observations. docs/studies.md says where the data comes from.
edition: 3

parameters:  # the source states no ranges; these cover its design
  F0: {min: 0.7, max: 0.95}
  LAI_MIN: {min: 1, max: 4}
  NL0: {min: 0.018, max: 0.1}
  R_GROW: {min: 0.125, max: 0.375}
  TUPP: {min: 31, max: 41}
  Q10: {min: 1.5, max: 3.5}
  V_CRIT_ALPHA: {min: 0, max: 1}

waves:
  - design: data/famous_forest/design.csv
    ensemble: data/famous_forest/ensemble.nc
    validation: 37

fields:
  broadleaf:
    observations: {run: u_tdbfA}
    error: {observation: {sigma: 0.05}}
  needleleaf:
    observations: {run: u_tdbfA}
    error: {observation: {sigma: 0.05}}

next_design: {runs: 62}
