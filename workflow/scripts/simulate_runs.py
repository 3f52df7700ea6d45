from nroy.stages.running import running
from nroy.stages.simulate_runs import leave_out_unfinished, simulate_runs

with running(snakemake, limit_threads=False) as threads:
    settings, receipt, resources = snakemake.params.settings, snakemake.output.receipt, snakemake.resources
    if resources.attempts_left:
        simulate_runs(settings, receipt, threads, resources.attempts_left == 1, resources.latency_wait)
    else:
        leave_out_unfinished(settings, receipt)
