from nroy.stages.ingest_field import ingest_field
from nroy.stages.running import running

with running(snakemake):
    ingest_field(snakemake.params.settings, snakemake.output.data)
