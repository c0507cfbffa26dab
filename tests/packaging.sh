#!/usr/bin/env bash
# Install the committed tree as users do, into clean environments, and run the demo outside the checkout.
# The wheel gets the oldest dependencies that pyproject.toml allows, and the git install the newest.
# The wheel's results must also be those of the checkout, which the other tests judge.
set -euo pipefail
unset PYTHONPATH
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

check() { # A name for the environment, then pip's arguments.
    "${PYTHON:-python3}" -m venv --without-pip "$1"
    "$root/.venv/bin/pip" --python "$1" install --quiet --no-compile "${@:2}"
    "$1/bin/snpsel" demo --out "$1-demo" 2>&1 | grep "causal SNPs, and 0 unrelated"
    "$1/bin/snpsel" report "$1-demo/demo" --quiet
    "$1/bin/python" -c 'import importlib.resources as r; assert (r.files("snpsel") / "py.typed").is_file()'
}

check from-git "git+file://$root" &
git clone --quiet "$root" source
"$root/.venv/bin/pip" wheel --quiet --no-deps ./source
sed -n '/^dependencies/,/^]/s/^ *"\([^;]*\)>=\(.*\)",$/\1==\2/p' source/pyproject.toml >floors.txt
check from-wheel snpsel-*.whl --requirement floors.txt
from-wheel/bin/python -I source/tests/packaged.py "$root/.venv/bin/snpsel"
wait $!
