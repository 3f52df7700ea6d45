# snakemake --workflow-profile THIS_FOLDER
executor: slurm
jobs: 100
max-threads: 2  # safe on any node; raise it for a threaded simulator, hundreds of runs, or 10^8 points
local-cores: 1
latency-wait: 60
retries: 1  # with twice the memory and time
rerun-incomplete: true
slurm-init-seconds-before-status-checks: 5
# slurm-status-command: squeue  # where there is no accounting database
# default-resources:
#   slurm_account: my_project
#   slurm_partition: compute
