from nroy.stages.running import running

with running(snakemake) as threads:
    from nroy.stages.sample_posterior import sample_posterior

    sample_posterior(snakemake.params.settings, threads)
