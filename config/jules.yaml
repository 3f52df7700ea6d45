# JULES-ES-1.0 land surface: 32 parameters, and the four ranges within which its authors accept a run.
# docs/studies.md says where the data comes from.
edition: 3

parameters: data/jules_metrics/ranges.csv

waves:
  - design: data/jules_metrics/design.csv
    ensemble: data/jules_metrics/metrics.csv  # the rows of runs that crashed are empty

fields:
  nbp_lnd_sum: {label: Net carbon uptake, units: Gt yr-1, observations: {min: 0}}
  npp_nlim_lnd_sum: {label: Net primary production, units: Gt yr-1, observations: {min: 35, max: 80}}
  cSoil_lnd_sum: {label: Soil carbon, units: Gt, observations: {min: 750, max: 3000}}
  cVeg_lnd_sum: {label: Vegetation carbon, units: Gt, observations: {min: 300, max: 800}}
  fHarvest_lnd_sum: {label: Harvest, units: Gt yr-1, match: false}  # predicted over what is left

matching: {samples: 200000}
next_design: {runs: 500}
