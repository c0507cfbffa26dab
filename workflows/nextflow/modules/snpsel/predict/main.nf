process SNPSEL_PREDICT {
    tag "${meta.id}"
    label 'process_single'

    input:
    tuple val(meta), path('name.txt'), path('model.json'), path('holdout.txt')
    tuple path('cohort.bed'), path('cohort.bim'), path('cohort.fam'), path('pheno.txt'), path('covar.txt')

    output:
    tuple val(meta), path('held_out.*'), emit: results
    path 'versions.yml', emit: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel predict --bfile cohort --pheno pheno.txt --pheno-name="\$(cat name.txt)" \\
        \$(test ! -e covar.txt || echo --covar covar.txt) \\
        --model model.json --keep holdout.txt \\
        --out held_out --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """

    stub:
    """
    touch held_out.scores.tsv

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """
}
