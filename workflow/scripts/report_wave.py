from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.report_wave import report_wave

    report_wave(job.settings, job.threads)
