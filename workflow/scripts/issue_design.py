from nroy.stages.running import running

with running(snakemake):
    from nroy.stages.issue_design import issue_design

    issue_design(snakemake.params.settings, snakemake.output.design, *snakemake.input.named)
