from pathlib import Path

from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.compare_scenarios import compare_scenarios

    compare_scenarios(job.settings, str(Path(snakemake.output.page).parent))
