from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.observe_example import observe_example

    observe_example(job.settings, snakemake.output.observations)
