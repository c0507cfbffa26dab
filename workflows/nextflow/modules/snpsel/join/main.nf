process SNPSEL_JOIN {
    tag "${meta.id}"
    label 'process_single'

    input:
    tuple val(meta), path('parts/*')

    output:
    tuple val(meta), path('all.scan.tsv'), emit: results

    when:
    task.ext.when == null || task.ext.when

    script:
    """
    head -n 1 parts/1.scan.tsv > all.scan.tsv
    for index in \$(seq \$(ls parts | wc -l)); do
        tail -n +2 parts/\$index.scan.tsv >> all.scan.tsv
    done
    """

    stub:
    """
    touch all.scan.tsv
    """
}
