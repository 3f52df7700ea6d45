from nroy.stages.running import running

with running(snakemake):
    from nroy.stages.observe_example import observe_example

    observe_example(snakemake.params.settings, snakemake.output.observations)
