$schema: https://json-schema.org/draft/2020-12/schema
description: Configuration of the snpsel workflow.
type: object
additionalProperties: false
required: [bfile, pheno, traits]
properties:
  bfile:
    description: The prefix of a PLINK 1 fileset, or a list of them.
    type: [string, array]
    items: { type: string }
  pheno: { type: string, description: The table of traits. }
  covar: { type: string, description: The table of covariates. }
  traits:
    description: Columns of the table of traits.
    type: array
    items: { type: string }
    minItems: 1
    uniqueItems: true
  results: { type: string, default: results, description: The folder for the results. }
  holdout:
    description: The share of the samples that select leaves for predict.
    type: number
    exclusiveMinimum: 0
    exclusiveMaximum: 1
    default: 0.1
  ranks: { type: integer, minimum: 1, default: 2, description: MPI ranks of select. }
  threads: { type: integer, minimum: 1, default: 1, description: Threads of scan and of each rank. }
  memory_mb: { type: integer, minimum: 450, default: 2000, description: Memory of each process. }
  minutes: { type: integer, minimum: 1, default: 120, description: Time limit of scan and select. }
  cohort_flags: &flags
    description: More words for a command line. These go to scan, select and predict.
    type: array
    items: { type: [string, number] }
    default: []
  scan_flags: { <<: *flags, description: More words for scan alone. }
  select_flags: { <<: *flags, description: More words for select alone. }
