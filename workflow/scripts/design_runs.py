from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.design_runs import design_runs

    design_runs(job.settings, snakemake.output.design)
