"""Every rule's script. The job's stage and arguments come from nroy.planning.plan."""

from nroy.execution.job import run_job

if __name__ == "__main__":
    run_job(snakemake.params.job, snakemake.threads, snakemake.log[0], snakemake.config["compute"])
