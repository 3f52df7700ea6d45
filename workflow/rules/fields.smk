# For each field of a wave: ingest, basis, emulators.


rule ingest_field:
    """Runs and observations on one grid. It never depends on the errors."""
    input:
        designs=users(plan.designs),
        ensemble=users(plan.ensemble),
        observations=users(plan.observations),
        provenance=redo_unless_made_by(plan.ingest_field, FIELD / "data.nc"),
    output:
        data=FIELD / "data.nc",
    log:
        FIELD_LOGS / "ingest_field.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.ingest)
    resources:
        mem_mb=session.memory(needs.ingest),
        runtime=session.minutes(needs.ingest),
    params:
        settings=planned(plan.ingest_field),
    script:
        "../scripts/ingest_field.py"


rule find_basis:
    """Apply W; find, rotate and truncate the basis."""
    input:
        data=planned(plan.data),
        error_files=users(plan.error_files),
        default_basis=planned(plan.default_basis),
        previous_summary=planned(plan.admitting_summary),
        learnt_in=planned(plan.learnt_in),
        provenance=redo_unless_made_by(plan.find_basis, FIELD / "basis.nc"),
    output:
        basis=FIELD / "basis.nc",
    log:
        FIELD_LOGS / "find_basis.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.basis)
    resources:
        mem_mb=session.memory(needs.basis),
        runtime=session.minutes(needs.basis),
    params:
        settings=planned(plan.find_basis),
    script:
        "../scripts/find_basis.py"


rule fit_emulators:
    """Fit and cross-validate, or copy the default scenario's fit where it holds."""
    input:
        data=planned(plan.data),
        basis=planned(plan.basis_to_emulate),
        default_fit=planned(plan.default_fit),
        provenance=redo_unless_made_by(plan.fit_emulators, FIELD / "emulator.nc"),
    output:
        emulator=FIELD / "emulator.nc",
    log:
        FIELD_LOGS / "fit_emulators.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.emulate)
    resources:
        mem_mb=session.memory(needs.emulate),
        runtime=session.minutes(needs.emulate),
    params:
        settings=planned(plan.fit_emulators),
    script:
        "../scripts/fit_emulators.py"
