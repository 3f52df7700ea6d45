from nroy.stages.find_basis import find_basis
from nroy.stages.jobs import CopyJob
from nroy.stages.running import running
from nroy.storage.files import copy_file

with running(snakemake) as threads:
    settings, default = snakemake.params.settings, next(iter(snakemake.input.default_basis), None)
    if isinstance(settings, CopyJob):
        copy_file(default, snakemake.output.basis)
    else:
        find_basis(settings, snakemake.input.data, snakemake.output.basis, default, threads)
