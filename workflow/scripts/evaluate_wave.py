from nroy.stages.evaluate_wave import evaluate_wave
from nroy.stages.running import running

with running(snakemake) as threads:
    evaluate_wave(snakemake.params.settings, snakemake.params.compute, threads)
