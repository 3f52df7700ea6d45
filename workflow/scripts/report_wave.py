from nroy.stages.report_wave import report_wave
from nroy.stages.running import running

with running(snakemake) as threads:
    report_wave(snakemake.params.settings, threads)
