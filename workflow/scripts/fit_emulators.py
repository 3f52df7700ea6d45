from nroy.stages.fit_emulators import fit_emulators
from nroy.stages.running import running
from nroy.storage.files import copy_file

with running(snakemake) as threads:
    if snakemake.input.default_fit:
        copy_file(snakemake.input.default_fit[0], snakemake.output.emulator)
    else:
        fit_emulators(
            snakemake.params.settings,
            snakemake.input.data,
            snakemake.input.basis[0],
            snakemake.output.emulator,
            threads,
        )
