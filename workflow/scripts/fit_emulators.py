from nroy.stages.jobs import CopyJob
from nroy.stages.running import running
from nroy.storage.files import copy_file

with running(snakemake) as threads:
    if isinstance(snakemake.params.settings, CopyJob):
        copy_file(snakemake.params.settings.source, snakemake.output.emulator)
    else:
        from nroy.stages.fit_emulators import fit_emulators

        fit_emulators(
            snakemake.params.settings,
            snakemake.input.data,
            snakemake.input.basis[0],
            snakemake.output.emulator,
            threads,
        )
