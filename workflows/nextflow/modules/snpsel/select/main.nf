process SNPSEL_SELECT {
    tag "${meta.id}"
    label 'process_mpi'

    input:
    tuple val(meta), path('name.txt')
    tuple path('cohort.bed'), path('cohort.bim'), path('cohort.fam'), path('pheno.txt'), path('covar.txt')

    output:
    tuple val(meta), path('select.*'), emit: results
    tuple val(meta), path('select.model.json'), path('select.holdout.txt'), emit: model
    path 'versions.yml', emit: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    ${task.ext.launcher} snpsel select --bfile cohort --pheno pheno.txt --pheno-name="\$(cat name.txt)" \\
        \$(test ! -e covar.txt || echo --covar covar.txt) \\
        --out select --threads ${task.ext.threads} --memory ${task.ext.memory_mb}M ${args}

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """

    stub:
    """
    touch select.model.json select.holdout.txt select.selected.tsv

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """
}
