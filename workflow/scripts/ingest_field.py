from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.ingest_field import ingest_field

    ingest_field(job.settings, snakemake.output.data)
