from nroy.stages.running import running

with running(snakemake) as threads:
    from nroy.stages.compare.methods import compare_methods

    compare_methods(snakemake.params.settings, threads)
