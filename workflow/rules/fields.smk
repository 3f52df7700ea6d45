# For each field of a wave: ingest, basis, emulators.


rule ingest_field:
    """Runs and observations on one grid. It never depends on the errors."""
    input:
        inputs(plan.ingest),
    output:
        WAVE / "{field}/data.nc",
    log:
        WAVE_LOGS / "{field}/ingest_field.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.ingest)
    resources:
        mem_mb=memory_for(needs.ingest),
        runtime=minutes_for(needs.ingest),
    params:
        job=arguments(plan.ingest),
    script:
        "../scripts/run_job.py"


rule find_basis:
    """Apply W; find, rotate and truncate the basis."""
    input:
        inputs(plan.basis),
    output:
        WAVE / "{field}/basis.nc",
    log:
        WAVE_LOGS / "{field}/find_basis.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.basis)
    resources:
        mem_mb=memory_for(needs.basis),
        runtime=minutes_for(needs.basis),
    params:
        job=arguments(plan.basis),
    script:
        "../scripts/run_job.py"


rule fit_emulators:
    """Fit and cross-validate, or copy the default scenario's fit where it holds."""
    input:
        inputs(plan.emulate),
    output:
        WAVE / "{field}/emulator.nc",
    log:
        WAVE_LOGS / "{field}/fit_emulators.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.emulate)
    resources:
        mem_mb=memory_for(needs.emulate),
        runtime=minutes_for(needs.emulate),
    params:
        job=arguments(plan.emulate),
    script:
        "../scripts/run_job.py"
