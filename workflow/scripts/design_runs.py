from nroy.stages.running import running

with running(snakemake):
    from nroy.stages.design_runs import design_runs

    design_runs(snakemake.params.settings, snakemake.output.design)
