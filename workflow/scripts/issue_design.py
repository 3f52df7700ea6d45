from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.issue_design import issue_design

    issue_design(job.settings, snakemake.output.design, *snakemake.input.named)
