from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.jobs import CopyJob
    from nroy.storage.files import copy_file

    if isinstance(job.settings, CopyJob):
        copy_file(job.settings.source, snakemake.output.basis)
    else:
        from nroy.stages.find_basis import find_basis

        find_basis(
            job.settings,
            snakemake.input.data,
            snakemake.output.basis,
            next(iter(snakemake.input.default_basis), None),
            job.threads,
        )
