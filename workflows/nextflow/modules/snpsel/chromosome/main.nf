process SNPSEL_CHROMOSOME {
    tag "${meta.id} ${index}"
    label 'process_medium'

    input:
    tuple val(meta), val(index), path('fit/*')
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('chromosomes/*'), emit: results
    tuple val(meta), path('chromosomes/*.scan.tsv'), emit: scan

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel scan --chr-index ${index} ${flags.line} ${meta.flag} \\
        \$(test ! -e fit/all.null.npz || echo --null fit/all.null.npz) \\
        \$(test ! -e fit/all.loadings.tsv || echo --project fit/all.loadings.tsv) \\
        --out chromosomes/${index} --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}
    """

    stub:
    """
    mkdir chromosomes
    touch chromosomes/${index}.scan.tsv
    """
}
