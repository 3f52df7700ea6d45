# History matching for whole climate fields: `snakemake --cores N`. See README.md.


include: "workflow/rules/common.smk"


rule all:
    default_target: True
    input:
        planned(plan.all_targets),


include: "workflow/rules/runs.smk"
include: "workflow/rules/fields.smk"
include: "workflow/rules/waves.smk"
include: "workflow/rules/extras.smk"
