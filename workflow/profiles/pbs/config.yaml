# snakemake --workflow-profile THIS_FOLDER
# For PBS Pro and OpenPBS; -V passes on the environment. For another batch system, change the two commands.
executor: cluster-generic
cluster-generic-submit-cmd: >-
  qsub -V -N nroy_{name} -j oe
  -l select=1:ncpus={threads}:mem={resources.mem_mb}mb
  -l walltime=$(({resources.runtime} * 60))
cluster-generic-cancel-cmd: qdel
jobs: 100
max-threads: 2  # safe on any node; raise it for a threaded simulator, hundreds of runs, or 10^8 points
local-cores: 1
latency-wait: 60
retries: 1  # with twice the memory and time
rerun-incomplete: true
