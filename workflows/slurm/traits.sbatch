#!/usr/bin/env bash
# snpsel select and report for many traits, one task of a job array each.
#
#   sbatch --array=1-N traits.sbatch TRAITS FOLDER --bfile PREFIX --pheno FILE ...
#
# TRAITS has one trait name on each of its N lines. Line K's results go under FOLDER/K-NAME.
# A checkpoint of other data or options is refused: delete K-NAME.checkpoint.json to start afresh.
#
#SBATCH --job-name=snpsel-traits
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=2:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

traits=${1:?Give a file of trait names} folder=${2:?Give a folder for the results}
shift 2
line=${SLURM_ARRAY_TASK_ID:?Submit this with sbatch --array=1-N}
trait=$(sed -n "1s/^\xef\xbb\xbf//; ${line}p" "$traits" | tr -d '\r')
: "${trait:?Line $line of $traits is empty}"
out=$folder/$line-${trait//[^A-Za-z0-9]/_}

snpsel select --resume --pheno-name="$trait" --out "$out" "$@"
snpsel report "$out"
