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
    def cohort = channel.value(Inputs.cohort(params, workflow.launchDir))
    def traits = channel.fromList(names)
        .map { name -> [id: folderOf(name), flag: Inputs.quoted("--pheno-name=${name}")] }
    def selections = traits.map { meta -> [meta, []] }

    if (Inputs.isOn(params.mixed)) {
        SNPSEL_FIT(traits, cohort)
        def chromosomes = SNPSEL_FIT.out.chromosomes
            .join(SNPSEL_FIT.out.fit)
            .flatMap { meta, list, fit -> (1..list.readLines().size()).collect { k -> [meta, k, fit] } }
        SNPSEL_CHROMOSOME(chromosomes, cohort)
        SNPSEL_JOIN(SNPSEL_CHROMOSOME.out.scan.groupTuple())

        // Held-out samples must have no part in select's model, so with those it fits its own.
        if (params.holdout.toString().toFloat() == 0) {
            selections = SNPSEL_FIT.out.fit
        }
    }
    else {
        SNPSEL_SCAN(traits, cohort)
    }
    SNPSEL_SELECT(selections, cohort)
    SNPSEL_PREDICT(SNPSEL_SELECT.out.model.join(SNPSEL_SELECT.out.held_out), cohort)
    SNPSEL_REPORT(SNPSEL_SELECT.out.results)

    SNPSEL_SELECT.out.versions.first().collectFile(name: 'versions.yml', storeDir: params.outdir)
}
