# Designs for configured waves, and runs of the simulator.


rule issue_design:
    """Only for a wave that has no design yet; once written, the file is nobody's output."""
    input:
        inputs(plan.issue_design),
    output:
        RESULTS / "designs/wave{wave}_{key}.csv",
    log:
        LOGS / "issue_design_wave{wave}_{key}.log",
    wildcard_constraints:
        key=one_of(plan.unissued_keys),
    localrule: True
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.small)
    resources:
        mem_mb=memory_for(needs.small),
        runtime=minutes_for(needs.small),
    params:
        job=arguments(plan.issue_design),
    script:
        "../scripts/run_job.py"


rule simulate_runs:
    """The output is a receipt; the runs themselves are kept where Snakemake cannot delete them."""
    input:
        inputs(plan.simulate),
    output:
        RESULTS / "runs/wave{wave}/job{job}.json",
    log:
        LOGS / "simulate_runs/wave{wave}_job{job}.log",
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.simulate)
    resources:
        mem_mb=memory_for(needs.simulate),
        runtime=minutes_for(needs.simulate),
    params:
        job=arguments(plan.simulate),
    script:
        "../scripts/run_job.py"


rule observe_example:
    """Observations for the built-in example."""
    input:
        inputs(plan.observe_example),
    output:
        plan.example_observations,
    log:
        LOGS / "observe_example.log",
    localrule: True
    conda:
        "../../envs/nroy.yaml"
    threads: threads_for(needs.small)
    resources:
        mem_mb=memory_for(needs.small),
        runtime=minutes_for(needs.small),
    params:
        job=arguments(plan.observe_example),
    script:
        "../scripts/run_job.py"
