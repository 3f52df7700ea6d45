from pathlib import Path

from nroy.stages.running import running

with running(snakemake):
    from nroy.stages.compare_scenarios import compare_scenarios

    compare_scenarios(snakemake.params.settings, str(Path(snakemake.output.page).parent))
