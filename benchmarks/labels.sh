#!/bin/sh
# What pdd-ao's labels buy: one small model for each loss, on the same rows. sh benchmarks/labels.sh LINK
set -eu
link=$1
ispac generate "data/$link-20db.toml" --set 'split=[0.9,0.1,0]' --count 480 --seed 4 --workers 1 --out "data/$link-labels"
ispac generate "data/$link-20db.toml" --count 512 --method direct --seed 2 --workers 1 --out "data/$link-test-20db"
for loss in crb label both; do
    ispac train "data/$link-labels" --loss $loss --epochs 40 --batch-size 32 --out "runs/$link-$loss"
    ispac evaluate "data/$link-test-20db" --model "runs/$link-$loss" --starts learned --tolerance 0.1 --repeats 1 \
        --outside 0 --out "runs/$link-$loss-test"
done
