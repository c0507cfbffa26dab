$schema: https://json-schema.org/draft/2020-12/schema
description: Configuration of the snpsel workflow.
type: object
additionalProperties: false
anyOf: [required: [traits], required: [sumstats]]
dependentRequired: { traits: [pheno] }
oneOf: [required: [bfile], required: [pfile], required: [bgen], required: [vcf]]
properties:
  bfile: &names
    description: The prefix of a PLINK 1 fileset, or a list. chr# or chr{1:22} stands for several.
    type: [string, array]
    items: { type: string }
  pfile: { <<: *names, description: Or that of a PLINK 2 fileset. }
  bgen: { <<: *names, description: Or BGEN files. }
  vcf: { <<: *names, description: Or VCF or BCF files. }
  sample: { <<: *names, description: The samples of bgen; one file or one for each. }
  pheno: { type: string, description: The table of traits. }
  covar: { type: string, description: The table of covariates. }
  traits:
    description: Columns of the table of traits.
    type: array
    items: { type: string }
    minItems: 1
    uniqueItems: true
  trait_flags:
    description: Words for one trait's jobs, by its name. They make it a time or a grade.
    type: object
    additionalProperties: { type: array, items: { type: [string, number] } }
    default: {}
  sumstats: { <<: *names, description: A study's summary statistics. The genotypes are its panel. }
  qc: { type: boolean, default: false, description: Whether to leave out the samples that fail qc. }
  polygenic: { type: boolean, default: false, description: Whether to fit a polygenic model too. }
  pcs: { type: integer, minimum: 0, default: 0, description: Principal components to add. }
  mixed: { type: boolean, default: false, description: Whether to use the mixed model. }
  grm_bfile: { <<: *names, description: Filesets to measure ancestry and relatedness from. }
  grm_extract: { type: string, description: The variants to measure them from. }
  results: { type: string, default: results, description: The folder for the results. }
  holdout:
    description: The share of the samples that select leaves for predict. With 0 there is no predict.
    type: number
    minimum: 0
    exclusiveMaximum: 1
    default: 0.1
  ranks: { type: integer, minimum: 1, default: 2, description: MPI ranks of a fit. }
  mpi_type:
    description: The --mpi of srun, such as pmi2 or pmix. Default is the cluster's, or else pmi2.
    type: string
    pattern: ^\w+$
  threads: { type: integer, minimum: 1, default: 1, description: Threads of scan and of each rank. }
  memory_mb: { type: integer, minimum: 450, default: 2000, description: Memory of each process. }
  minutes: { type: integer, minimum: 1, default: 120, description: Time limit of a job. }
  cohort_flags: &flags
    description: More words for a command line. These go to every job of a trait.
    type: array
    items: { type: [string, number] }
    default: []
  scan_flags: { <<: *flags, description: More words for scan alone. }
  select_flags: { <<: *flags, description: More words for a trait's select alone. }
  polygenic_flags: { <<: *flags, description: More words for polygenic alone. }
  qc_flags: { <<: *flags, description: More words for qc. It gets no cohort_flags. }
  sumstats_flags: { <<: *flags, description: More words for select --sumstats. Nor does it. }
