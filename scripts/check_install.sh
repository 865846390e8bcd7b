#!/usr/bin/env bash
# Installs a wheel, then the committed tree from its git URL, and uses each outside the checkout.
# With --reuse, the dependencies come from .venv instead of being downloaded again.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

check() {
    mkdir "$work/$1" && cd "$work/$1"
    "$root/.venv/bin/python" -m venv env
    if [ "${reuse:-}" ]; then
        site='import sysconfig; print(sysconfig.get_path("purelib"))'
        env/bin/pip install --quiet --no-deps "$2"
        "$root/.venv/bin/python" -c "$site" > "$(env/bin/python -c "$site")/dependencies.pth"
    else
        env/bin/pip install --quiet "$2"
    fi
    env/bin/python -c 'import sys, robustctl; assert robustctl.__file__.startswith(sys.prefix)'
    for method in pi-nu tv-impc drc-ed stepper; do
        env/bin/robustctl init $method > $method.toml
        env/bin/robustctl design $method.toml -o $method.json --quiet
        env/bin/robustctl verify $method.json --quiet
        env/bin/robustctl simulate $method.json --quiet
    done
    env/bin/robustctl report pi-nu.json -o report.html --quiet
    echo "$1: all four methods run"
}

[ "${1:-}" = --reuse ] && reuse=1
"$root/.venv/bin/python" -m build --wheel --outdir "$work" "$root" > /dev/null
(check wheel "$work"/*.whl) & wheel=$!
(check git "git+file://$root") & git=$!
wait $wheel
wait $git
