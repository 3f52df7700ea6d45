# For each wave: NROY space, the next design, and reports.


checkpoint evaluate_wave:
    """A checkpoint, because no later wave can be designed in an empty space."""
    input:
        bases=planned(plan.bases),
        emulators=planned(plan.emulators),
        previous=planned(plan.previous_wave),
        provenance=redo_unless_made_by(plan.evaluate_wave, WAVE / "summary.json"),
    output:
        summary=WAVE / "summary.json",
        samples=WAVE / "samples.nc",
        best=WAVE / "best.csv",
    log:
        WAVE_LOGS / "evaluate_wave.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.evaluate)
    resources:
        mem_mb=session.memory(needs.evaluate),
        runtime=session.minutes(needs.evaluate),
    params:
        settings=planned(plan.evaluate_wave),
        compute=planned(lambda *job: plan.config.compute),
    script:
        "../scripts/evaluate_wave.py"


rule design_runs:
    """The runs to do next, in NROY space."""
    input:
        summary=WAVE / "summary.json",
        samples=WAVE / "samples.nc",
        provenance=redo_unless_made_by(plan.design_runs, WAVE / "next_design.csv"),
    output:
        design=WAVE / "next_design.csv",
    log:
        WAVE_LOGS / "design_runs.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: session.threads(needs.small)
    resources:
        mem_mb=session.memory(needs.small),
        runtime=session.minutes(needs.small),
    params:
        settings=planned(plan.design_runs),
    script:
        "../scripts/design_runs.py"


rule report_wave:
    """One self-contained page, and its figures as files."""
    input:
        summary=WAVE / "summary.json",
        samples=WAVE / "samples.nc",
        design=WAVE / "next_design.csv",
        bases=planned(plan.bases),
        emulators=planned(plan.emulators),
        extras=planned(plan.extras),
        provenance=redo_unless_made_by(plan.report_wave, WAVE / "report.html"),
    output:
        page=WAVE / "report.html",
        figures=report(
            directory(WAVE / "figures"),
            patterns=["{name}.png"],
            category="Wave {wave}",
            subcategory="{scenario}",
        ),
    log:
        WAVE_LOGS / "report_wave.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.report)
    resources:
        mem_mb=session.memory(needs.report),
        runtime=session.minutes(needs.report),
    params:
        settings=planned(plan.report_wave),
    script:
        "../scripts/report_wave.py"


rule compare_scenarios:
    """Space left, overlap and parameter ranges, side by side."""
    input:
        summaries=planned(plan.summaries),
        samples=planned(plan.samples),
        provenance=redo_unless_made_by(plan.compare_scenarios, SCENARIOS / "report.html"),
    output:
        page=SCENARIOS / "report.html",
        table=report(SCENARIOS / "comparison.csv", category="Scenarios"),
        figure=report(SCENARIOS / "comparison.png", category="Scenarios"),
    log:
        LOGS / "compare_scenarios_wave{wave}.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: session.threads(needs.small)
    resources:
        mem_mb=session.memory(needs.small),
        runtime=session.minutes(needs.small),
    params:
        settings=planned(plan.compare_scenarios),
    script:
        "../scripts/compare_scenarios.py"
