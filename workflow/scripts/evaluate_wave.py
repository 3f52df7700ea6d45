from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.evaluate_wave import evaluate_wave

    evaluate_wave(job.settings, snakemake.params.compute.open(), job.threads)
