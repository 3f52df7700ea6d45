# snakemake --workflow-profile THIS_FOLDER
executor: slurm
jobs: 100
cores: 64  # in use at once; it also caps each job's threads, so keep it within one node's
local-cores: 1
latency-wait: 60
retries: 1  # with twice the memory and time
rerun-incomplete: true
slurm-init-seconds-before-status-checks: 5
# slurm-status-command: squeue  # where there is no accounting database
# default-resources:
#   slurm_account: my_project
#   slurm_partition: compute
