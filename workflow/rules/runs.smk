# Designs for configured waves, and runs of the simulator.


rule issue_design:
    """Only for a wave that has no design yet; once written, the file is nobody's output."""
    input:
        nroy_space=planned(plan.design_origin),
        named=planned(plan.named_design),
        kept=planned(plan.kept_design),
    output:
        design=RESULTS / "designs/wave{wave}_{key}.csv",
    log:
        LOGS / "issue_design_wave{wave}_{key}.log",
    wildcard_constraints:
        key=one_of(plan.unissued_keys),
    localrule: True
    conda:
        ENVIRONMENT
    threads: session.threads(needs.small)
    resources:
        mem_mb=session.memory(needs.small),
        runtime=session.minutes(needs.small),
    params:
        settings=planned(plan.issue_design),
    script:
        "../scripts/issue_design.py"


checkpoint await_design:
    """Where a rule makes a design and its runs follow from it, planning goes on once the design is there."""
    input:
        design=users(plan.design),
    output:
        touch(LOGS / "await_design_wave{wave}.done"),
    log:
        LOGS / "await_design_wave{wave}.log",
    localrule: True


rule pilot_run:
    """One run is made, and read as ingest will read it, before the wave's others start."""
    input:
        design=users(plan.design),
        templates=users(plan.templates),
        observations=users(plan.pilot_observations),
        provenance=redo_unless_made_by(plan.pilot_run, RESULTS / "runs/wave{wave}/pilot.json"),
    output:
        receipt=RESULTS / "runs/wave{wave}/pilot.json",
    log:
        LOGS / "pilot_run_wave{wave}.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.pilot)
    resources:
        mem_mb=session.memory(needs.pilot),
        runtime=session.minutes(needs.pilot),
        latency_wait=lambda wildcards: session.snakemake.latency_wait(),
    params:
        settings=planned(plan.pilot_run),
    script:
        "../scripts/pilot_run.py"


rule simulate_runs:
    """The output is a receipt; the runs themselves are kept where Snakemake cannot delete them."""
    input:
        design=users(session.design_to_simulate),
        templates=users(plan.templates),
        pilot=planned(plan.pilot_receipt),
        provenance=redo_unless_made_by(plan.simulate_runs, RESULTS / "runs/wave{wave}/job{job}.json"),
    output:
        receipt=RESULTS / "runs/wave{wave}/job{job}.json",
    log:
        LOGS / "simulate_runs/wave{wave}_job{job}.log",
    conda:
        ENVIRONMENT
    threads: session.threads(needs.simulate)
    resources:
        mem_mb=session.memory(needs.simulate),
        runtime=session.minutes(needs.simulate),
        attempts_left=lambda wildcards, attempt: session.attempts_left(attempt),
        latency_wait=lambda wildcards: session.snakemake.latency_wait(),
    params:
        settings=planned(plan.simulate_runs),
    script:
        "../scripts/simulate_runs.py"


rule observe_example:
    """Observations for the built-in example."""
    input:
        provenance=redo_unless_made_by(plan.observe_example, plan.example_observations),
    output:
        observations=plan.example_observations,
    log:
        LOGS / "observe_example.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: session.threads(needs.small)
    resources:
        mem_mb=session.memory(needs.small),
        runtime=session.minutes(needs.small),
    params:
        settings=planned(plan.observe_example),
    script:
        "../scripts/observe_example.py"
