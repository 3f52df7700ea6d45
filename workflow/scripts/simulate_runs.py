from nroy.stages.running import running

with running(snakemake) as threads:
    from nroy.stages.simulate_runs import simulate_runs

    simulate_runs(
        snakemake.params.settings,
        snakemake.output.receipt,
        threads,
        last_attempt=not snakemake.resources.retries_left,
    )
