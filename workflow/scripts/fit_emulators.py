from nroy.stages.running import running

with running(snakemake) as job:
    from nroy.stages.jobs import CopyJob
    from nroy.storage.files import copy_file

    if isinstance(job.settings, CopyJob):
        copy_file(job.settings.source, snakemake.output.emulator)
    else:
        from nroy.stages.fit_emulators import fit_emulators

        fit_emulators(
            job.settings,
            snakemake.input.data,
            snakemake.input.basis[0],
            snakemake.output.emulator,
            job.threads,
        )
