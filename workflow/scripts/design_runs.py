from nroy.stages.design_runs import design_runs
from nroy.stages.running import running

with running(snakemake):
    design_runs(snakemake.params.settings, snakemake.output.design)
