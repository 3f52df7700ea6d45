from nroy.stages.pilot_run import pilot_run
from nroy.stages.running import running

with running(snakemake, limit_threads=False) as threads:
    pilot_run(snakemake.params.settings, snakemake.output.receipt, threads, snakemake.resources.latency_wait)
