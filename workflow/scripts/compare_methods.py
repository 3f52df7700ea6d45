from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.compare.methods import compare_methods

    compare_methods(job.settings, job.threads)
