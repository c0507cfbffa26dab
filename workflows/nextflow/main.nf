// For each trait: scan, select, predict on held-out samples, report.
// With --mixed the scan is one fit, and then a job for each chromosome.
//
// lib/Inputs.groovy turns the settings into quoted flags, so the user's text stays text.

include { SNPSEL_SCAN       } from './modules/snpsel/scan/main'
include { SNPSEL_FIT        } from './modules/snpsel/fit/main'
include { SNPSEL_CHROMOSOME } from './modules/snpsel/chromosome/main'
include { SNPSEL_JOIN       } from './modules/snpsel/join/main'
include { SNPSEL_SELECT     } from './modules/snpsel/select/main'
include { SNPSEL_PREDICT    } from './modules/snpsel/predict/main'
include { SNPSEL_REPORT     } from './modules/snpsel/report/main'

// The trait's name where that is plain. Otherwise a plain form, kept distinct by a hash.
def folderOf(name) {
    def plain = name.replaceAll(/\W/, '_')
    return plain == name ? name : plain + '-' + name.md5().take(6)
}

workflow {
    def formats = [params.bfile, params.pfile, params.bgen, params.vcf].findAll()
    if (formats.size() != 1 || !params.pheno || !params.traits) {
        error('Give one of --bfile, --pfile, --bgen and --vcf; --pheno FILE; and --traits FILE, which has one trait name on each line.')
    }
    def names = file(params.traits, checkIfExists: true, glob: false)
        .readLines('UTF-8')
        .collect { line -> line.replace('\uFEFF', '').trim() }
        .findAll()
        .unique()
    def unknown = Inputs.unknown(params)
    def for_scan = channel.value(Inputs.of('scan', params, workflow.launchDir))
    def for_select = channel.value(Inputs.of('select', params, workflow.launchDir))
    def for_predict = channel.value(Inputs.of('predict', params, workflow.launchDir))
    def traits = channel.fromList(names)
        .map { name -> [id: folderOf(name), flag: Inputs.quoted("--pheno-name=${name}")] }
    def selections = traits.map { meta -> [meta, []] }

    if (!names) {
        error("${params.traits} names no trait.")
    }
    if (args) {
        error("No setting takes ${args.join(', ')}. For several files, give one name with chr# or chr{1:22}, in quotes.")
    }
    if (unknown) {
        // Not an error, as a cluster's own config may add settings.
        log.warn("These settings have no effect: ${unknown.join(', ')}. nextflow.config lists the names, which have _ and not -. Give snpsel's own flags as in --cohort_flags='--maf 0.01'.")
    }

    if (Inputs.isOn(params.mixed)) {
        SNPSEL_FIT(traits, for_scan)
        def chromosomes = SNPSEL_FIT.out.chromosomes
            .join(SNPSEL_FIT.out.fit)
            .flatMap { meta, list, fit -> (1..list.readLines().size()).collect { k -> [meta, k, fit] } }
        SNPSEL_CHROMOSOME(chromosomes, for_scan)
        SNPSEL_JOIN(SNPSEL_CHROMOSOME.out.scan.groupTuple())
        if (Inputs.sharesFit(params)) {
            selections = SNPSEL_FIT.out.fit
        }
    }
    else {
        SNPSEL_SCAN(traits, for_scan)
    }
    SNPSEL_SELECT(selections, for_select)
    SNPSEL_PREDICT(SNPSEL_SELECT.out.model.combine(SNPSEL_SELECT.out.held_out, by: 0), for_predict)
    SNPSEL_REPORT(SNPSEL_SELECT.out.results)

    SNPSEL_SELECT.out.versions.first().collectFile(name: 'versions.yml', storeDir: params.outdir.toString())
}
