from nroy.stages.running import running

with running(snakemake) as threads:
    from nroy.stages.report_wave import report_wave

    report_wave(snakemake.params.settings, threads)
