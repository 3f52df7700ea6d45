# JULES-ES-1.0 land surface: 32 parameters, and the four ranges within which its authors accept a run.
# docs/studies.md says where the data comes from.
edition: 2

parameters: data/jules_metrics/ranges.csv

waves:
  - design: data/jules_metrics/design.csv
    ensemble: data/jules_metrics/metrics.csv  # the rows of runs that crashed are empty

fields:
  nbp_lnd_sum: {units: Gt yr-1, observations: {min: 0}}  # net carbon uptake
  npp_nlim_lnd_sum: {units: Gt yr-1, observations: {min: 35, max: 80}}  # net primary production
  cSoil_lnd_sum: {units: Gt, observations: {min: 750, max: 3000}}  # carbon in soil
  cVeg_lnd_sum: {units: Gt, observations: {min: 300, max: 800}}  # carbon in vegetation
  fHarvest_lnd_sum: {units: Gt yr-1, match: false}  # harvest: predicted over what is left

matching: {samples: 200000}
next_design: {runs: 500}
