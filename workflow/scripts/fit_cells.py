from nroy.stages.fit_cells import fit_cells
from nroy.stages.running import running

with running(snakemake) as threads:
    fit_cells(snakemake.params.settings, snakemake.input.data, snakemake.output.cells, threads)
