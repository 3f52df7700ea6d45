# Targets that add a section to the last wave's report.


rule compare:
    """The paper's comparisons: per-cell against basis emulation, and L2 against W projection."""
    input:
        planned(plan.extra_targets),


rule posterior:
    """Probabilistic calibration inside the final NROY space."""
    input:
        planned(plan.extra_targets),


rule fit_cells:
    """An emulator for each cell. It never depends on the errors."""
    input:
        data=planned(plan.data),
        provenance=redo_unless_made_by(plan.fit_cells, FIELD / "cells.nc"),
    output:
        cells=FIELD / "cells.nc",
    log:
        FIELD_LOGS / "fit_cells.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.cells)
    resources:
        mem_mb=session.memory(needs.cells),
        runtime=session.minutes(needs.cells),
    params:
        settings=planned(plan.fit_cells),
    script:
        "../scripts/fit_cells.py"


rule compare_methods:
    """The tables and figures of `compare`."""
    input:
        summary=WAVE / "summary.json",
        bases=planned(plan.bases),
        emulators=planned(plan.emulators),
        cells=planned(plan.cell_fits),
        provenance=redo_unless_made_by(plan.compare_methods, WAVE / "compare.json"),
    output:
        tables=WAVE / "compare.json",
        figures=report(
            directory(WAVE / "compare"),
            patterns=["{name}.png"],
            category="Wave {wave}",
            subcategory="{scenario}",
        ),
    log:
        WAVE_LOGS / "compare_methods.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.cells)
    resources:
        mem_mb=session.memory(needs.cells),
        runtime=session.minutes(needs.cells),
    params:
        settings=planned(plan.compare_methods),
    script:
        "../scripts/compare_methods.py"


rule sample_posterior:
    """The draws, table and figure of `posterior`."""
    input:
        summary=WAVE / "summary.json",
        samples=WAVE / "samples.nc",
        bases=planned(plan.bases),
        emulators=planned(plan.emulators),
        provenance=redo_unless_made_by(plan.sample_posterior, WAVE / "posterior.json"),
    output:
        table=WAVE / "posterior.json",
        draws=WAVE / "posterior.nc",
        figures=report(
            directory(WAVE / "posterior"),
            patterns=["{name}.png"],
            category="Wave {wave}",
            subcategory="{scenario}",
        ),
    log:
        WAVE_LOGS / "sample_posterior.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.evaluate)
    resources:
        mem_mb=session.memory(needs.evaluate),
        runtime=session.minutes(needs.evaluate),
    params:
        settings=planned(plan.sample_posterior),
    script:
        "../scripts/sample_posterior.py"
