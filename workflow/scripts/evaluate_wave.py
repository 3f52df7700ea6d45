from nroy.stages.running import running

with running(snakemake) as threads:
    from nroy.stages.evaluate_wave import evaluate_wave

    evaluate_wave(snakemake.params.settings, snakemake.params.compute, threads)
