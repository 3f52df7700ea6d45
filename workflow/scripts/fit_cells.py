from nroy.stages.running import running

with running(snakemake) as threads:
    from nroy.stages.fit_cells import fit_cells

    fit_cells(snakemake.params.settings, snakemake.input.data, snakemake.output.cells, threads)
