from nroy.stages.running import running
from nroy.stages.sample_posterior import sample_posterior

with running(snakemake) as threads:
    sample_posterior(snakemake.params.settings, threads)
