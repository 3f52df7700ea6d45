from nroy.stages.compare.methods import compare_methods
from nroy.stages.running import running

with running(snakemake) as threads:
    compare_methods(snakemake.params.settings, threads)
