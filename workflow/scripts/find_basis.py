from nroy.stages.jobs import CopyJob
from nroy.stages.running import running
from nroy.storage.files import copy_file

with running(snakemake) as threads:
    if isinstance(snakemake.params.settings, CopyJob):
        copy_file(snakemake.params.settings.source, snakemake.output.basis)
    else:
        from nroy.stages.find_basis import find_basis

        find_basis(
            snakemake.params.settings,
            snakemake.input.data,
            snakemake.output.basis,
            next(iter(snakemake.input.default_basis), None),
            threads,
        )
