#!/bin/sh
# The time that the shipped model of one link saves, on fresh draws: sh benchmarks/learning.sh LINK
set -eu
link=$1
race() {
    name=$link-$1
    shift
    ispac generate "data/$link-20db.toml" "$@" --count 512 --method direct --seed 2 --workers 1 --out "data/$name"
    ispac evaluate "data/$name" --starts fixed-point,untrained,learned --tolerance 0.01 --outside 0 --out "runs/$name"
}
race test-10db --set min_sinr_db=10
race test-20db
if [ "$link" = downlink ]; then
    race test-region --set min_sinr_db=10 --set target_spread_deg=2 --set target_spread_m=5
fi
ispac evaluate "data/$link-test-20db" --method pdd-ao --starts fixed-point,untrained,learned --limit 24 --outside 0 \
    --out "runs/$link-pdd-ao"
python "$(dirname "$0")/speed_ups.py" "runs/$link"-test-* "runs/$link-pdd-ao"
