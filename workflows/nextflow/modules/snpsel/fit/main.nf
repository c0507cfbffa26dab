process SNPSEL_FIT {
    tag "${meta.id}"
    label 'process_medium'

    input:
    val meta
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('all.*'), emit: results
    tuple val(meta), path('all.chromosomes.txt'), emit: chromosomes
    tuple val(meta), path('all.{null.npz,loadings.tsv}'), emit: fit

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel scan --null-only ${flags.line} ${meta.flag} \\
        --out all --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}
    """

    stub:
    """
    touch all.null.npz
    seq 2 > all.chromosomes.txt
    """
}
