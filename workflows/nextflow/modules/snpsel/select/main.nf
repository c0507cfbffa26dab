process SNPSEL_SELECT {
    tag "${meta.id}"
    label 'process_mpi'

    input:
    tuple val(meta), path('fit/*')
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('select.*'), emit: results
    tuple val(meta), path('select.model.json'), emit: model
    tuple val(meta), path('select.holdout.txt'), emit: held_out, optional: true
    path 'versions.yml', emit: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    ${task.ext.launcher} snpsel select ${flags.line} ${meta.flag} \\
        \$(test ! -e fit/all.null.npz || echo --null fit/all.null.npz) \\
        \$(test ! -e fit/all.loadings.tsv || echo --project fit/all.loadings.tsv) \\
        --out select --threads ${task.ext.threads} --memory ${task.ext.memory_mb}M ${args}

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """

    stub:
    """
    touch select.model.json select.holdout.txt select.selected.tsv select.run.json versions.yml
    """
}
