#!/bin/sh
# Rebuilds one shipped model, from the root of a checkout: sh models/rebuild.sh LINK
# The network first learns the paper's system, and then goes on to all others, which it is slow to learn from nothing.
set -eu
link=$1
case $link in
downlink) rows=10080 epochs=24 ;;
*) rows=6000 epochs=16 ;;
esac
ispac generate "data/$link-range.toml" --count 5120 --method direct --seed 1 --out "data/$link-range"
ispac train "data/$link-range" --epochs 50 --out "runs/$link-1"
ispac generate "data/$link-wide.toml" --count $rows --method direct --tolerance 0.05 --seed 1 --out "data/$link-wide"
ispac train "data/$link-wide" --init "runs/$link-1" --epochs $epochs --batch-size 48 --out "runs/$link-2"
cp "runs/$link-2/model.safetensors" "models/$link.safetensors"
