process SNPSEL_SCAN {
    tag "${meta.id}"
    label 'process_medium'

    input:
    tuple val(meta), path('name.txt')
    tuple path('cohort.bed'), path('cohort.bim'), path('cohort.fam'), path('pheno.txt'), path('covar.txt')

    output:
    tuple val(meta), path('all.*'), emit: results
    path 'versions.yml', emit: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel scan --bfile cohort --pheno pheno.txt --pheno-name="\$(cat name.txt)" \\
        \$(test ! -e covar.txt || echo --covar covar.txt) \\
        --out all --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """

    stub:
    """
    touch all.scan.tsv

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """
}
