from nroy.example.model import write_observations
from nroy.stages.running import running

with running(snakemake):
    write_observations(snakemake.output.observations, snakemake.params.settings.seed)
