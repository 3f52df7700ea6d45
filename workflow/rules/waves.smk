# For each wave: NROY space, the next design, and reports.


checkpoint evaluate_wave:
    """A checkpoint, because no later wave can be designed in an empty space."""
    input:
        inputs(plan.evaluate),
    output:
        WAVE / "summary.json",
        WAVE / "samples.nc",
    log:
        WAVE_LOGS / "evaluate_wave.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.evaluate)
    resources:
        mem_mb=memory_for(needs.evaluate),
        runtime=minutes_for(needs.evaluate),
    params:
        job=arguments(plan.evaluate),
    script:
        "../scripts/run_job.py"


rule design_runs:
    """A maximin design in NROY space."""
    input:
        inputs(plan.design),
    output:
        WAVE / "next_design.csv",
    log:
        WAVE_LOGS / "design_runs.log",
    localrule: True
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.small)
    resources:
        mem_mb=memory_for(needs.small),
        runtime=minutes_for(needs.small),
    params:
        job=arguments(plan.design),
    script:
        "../scripts/run_job.py"


rule report_wave:
    """One self-contained page, and its figures as files."""
    input:
        inputs(plan.report),
    output:
        WAVE / "report.html",
        report(
            directory(WAVE / "figures"),
            patterns=["{name}.png"],
            category="Wave {wave}",
            subcategory="{scenario}",
        ),
    log:
        WAVE_LOGS / "report_wave.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.report)
    resources:
        mem_mb=memory_for(needs.report),
        runtime=minutes_for(needs.report),
    params:
        job=arguments(plan.report),
    script:
        "../scripts/run_job.py"


rule compare_scenarios:
    """Space left, overlap and parameter ranges, side by side."""
    input:
        inputs(plan.compare_scenarios),
    output:
        SCENARIOS / "report.html",
        report(SCENARIOS / "comparison.csv", category="Scenarios"),
        report(SCENARIOS / "comparison.png", category="Scenarios"),
    log:
        LOGS / "compare_scenarios_wave{wave}.log",
    localrule: True
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.small)
    resources:
        mem_mb=memory_for(needs.small),
        runtime=minutes_for(needs.small),
    params:
        job=arguments(plan.compare_scenarios),
    script:
        "../scripts/run_job.py"
