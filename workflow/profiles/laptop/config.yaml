# snakemake --workflow-profile THIS_FOLDER
cores: all
rerun-incomplete: true
quiet: [rules, host]
