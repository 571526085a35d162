#!/bin/sh
# The shipped model of one link on fresh draws: sh benchmarks/learning.sh LINK
# The nearest label comes from the training set, which is made first if it is not there.
set -eu
link=$1
ispac generate "data/$link-range.toml" --count 5120 --method direct --seed 1 --workers 1 --out "data/$link-range"
ispac generate "data/$link-20db.toml" --count 600 --method direct --seed 2 --workers 1 --out "data/$link-test-20db"
ispac generate "data/$link-range.toml" --set 'split=[0,0,1]' --count 1280 --method direct --seed 3 --workers 1 \
    --out "data/$link-test-range"
ispac evaluate "data/$link-test-20db" --library "data/$link-range" --outside 0 --tolerance 0.01 --out "runs/$link-20db"
ispac evaluate "data/$link-test-range" --library "data/$link-range" --outside 64 --tolerance 0.01 --out "runs/$link-range"
if [ "$link" = uplink ]; then
    ispac evaluate data/uplink-test-20db --method pdd-ao --starts fixed-point,learned --limit 550 --outside 0
    python benchmarks/learning_pdd_ao.py data/uplink-test-range 520
else
    python benchmarks/learning_pdd_ao.py data/downlink-test-20db 501
    python benchmarks/learning_pdd_ao.py data/downlink-test-range 100
fi
