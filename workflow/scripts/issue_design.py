from nroy.stages.issue_design import issue_design
from nroy.stages.running import running

with running(snakemake):
    named, kept = (next(iter(files), None) for files in (snakemake.input.named, snakemake.input.kept))
    issue_design(snakemake.params.settings, snakemake.output.design, named, kept)
