from pathlib import Path

from nroy.stages.compare_scenarios import compare_scenarios
from nroy.stages.running import running

with running(snakemake):
    compare_scenarios(snakemake.params.settings, str(Path(snakemake.output.page).parent))
