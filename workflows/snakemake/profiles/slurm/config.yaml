# Needs snakemake-executor-plugin-slurm. Add your slurm_account and slurm_partition under default-resources.
executor: slurm
jobs: 50
latency-wait: 60
retries: 1 # A second try of select or polygenic goes on from its checkpoint.
set-resources:
  select:
    launcher: srun
  polygenic:
    launcher: srun
