process SNPSEL_PREDICT {
    tag "${meta.id}"
    label 'process_single'

    input:
    tuple val(meta), path('model.json'), path('holdout.txt')
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('held_out.*'), emit: results

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel predict --model model.json --held-out holdout.txt ${flags.line} ${meta.flag} \\
        --out held_out --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}
    """

    stub:
    """
    touch held_out.scores.tsv
    """
}
