# Paths count from where snakemake is started. config.schema.yaml describes every key.
bfile: example_data/example
pheno: example_data/example.pheno
covar: example_data/example.covar
traits: [BINARY, QUANT, TIME, GRADE]
trait_flags:
  TIME: [--event-name, EVENT]
  GRADE: [--family, ordinal]
qc: true
polygenic: true
select_flags: [--alpha, 5e-8]
