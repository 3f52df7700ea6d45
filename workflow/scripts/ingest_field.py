from nroy.stages.running import running

with running(snakemake):
    from nroy.stages.ingest_field import ingest_field

    ingest_field(snakemake.params.settings, snakemake.output.data)
