#!/bin/sh
# The shipped model of one link on fresh draws: sh benchmarks/learning.sh LINK
set -eu
link=$1
ispac generate "data/$link-20db.toml" --count 600 --method direct --seed 2 --workers 1 --out "data/$link-test-20db"
ispac generate "data/$link-range.toml" --set 'split=[0,0,1]' --count 1280 --method direct --seed 3 --workers 1 \
    --out "data/$link-test-range"
starts=fixed-point,untrained,learned
ispac evaluate "data/$link-test-20db" --starts $starts --tolerance 0.01 --outside 0 --out "runs/$link-20db"
ispac evaluate "data/$link-test-range" --starts $starts --tolerance 0.01 --outside 64 --out "runs/$link-range"
python benchmarks/learning_pdd_ao.py "data/$link-test-20db" 48
