# Targets that add a section to the last wave's report.


rule compare:
    """The paper's comparisons: per-cell against basis emulation, and L2 against W projection."""
    input:
        lambda w: plan.extra_targets(await_summary),


rule posterior:
    """Probabilistic calibration inside the final NROY space."""
    input:
        lambda w: plan.extra_targets(await_summary),


rule fit_cells:
    """An emulator for each cell. It never depends on the errors."""
    input:
        inputs(plan.fit_cells),
    output:
        WAVE / "{field}/cells.nc",
    log:
        WAVE_LOGS / "{field}/fit_cells.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.cells)
    resources:
        mem_mb=memory_for(needs.cells),
        runtime=minutes_for(needs.cells),
    params:
        job=arguments(plan.fit_cells),
    script:
        "../scripts/run_job.py"


rule compare_methods:
    """The tables and figures of `compare`."""
    input:
        inputs(plan.compare),
    output:
        WAVE / "compare.json",
        report(
            directory(WAVE / "compare"),
            patterns=["{name}.png"],
            category="Wave {wave}",
            subcategory="{scenario}",
        ),
    log:
        WAVE_LOGS / "compare_methods.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.cells)
    resources:
        mem_mb=memory_for(needs.cells),
        runtime=minutes_for(needs.cells),
    params:
        job=arguments(plan.compare),
    script:
        "../scripts/run_job.py"


rule sample_posterior:
    """The draws, table and figure of `posterior`."""
    input:
        inputs(plan.posterior),
    output:
        WAVE / "posterior.json",
        WAVE / "posterior.nc",
        report(
            directory(WAVE / "posterior"),
            patterns=["{name}.png"],
            category="Wave {wave}",
            subcategory="{scenario}",
        ),
    log:
        WAVE_LOGS / "sample_posterior.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.evaluate)
    resources:
        mem_mb=memory_for(needs.evaluate),
        runtime=minutes_for(needs.evaluate),
    params:
        job=arguments(plan.posterior),
    script:
        "../scripts/run_job.py"
