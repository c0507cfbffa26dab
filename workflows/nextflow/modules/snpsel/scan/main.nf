process SNPSEL_SCAN {
    tag "${meta.id}"
    label 'process_medium'

    input:
    val meta
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('all.*'), emit: results

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel scan ${flags.line} ${meta.flag} \\
        --out all --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}
    """

    stub:
    """
    touch all.scan.tsv
    """
}
