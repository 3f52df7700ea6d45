from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.fit_cells import fit_cells

    fit_cells(job.settings, snakemake.input.data, snakemake.output.cells, job.threads)
