from nroy.stages.running import running

with running(snakemake, warm=False) as job:
    from nroy.stages.simulate_runs import simulate_runs

    simulate_runs(
        job.settings,
        snakemake.output.receipt,
        job.threads,
        last_attempt=not snakemake.resources.retries_left,
    )
