"""From a configuration to the jobs that the workflow has to run."""
