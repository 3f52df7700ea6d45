from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.sample_posterior import sample_posterior

    sample_posterior(job.settings, job.threads)
