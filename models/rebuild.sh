#!/bin/sh
# Rebuilds one shipped model from nothing, from the root of a checkout: sh models/rebuild.sh LINK
set -eu
label() {
    ispac generate "data/$1.toml" --count "$2" --method direct --tolerance 0.1 --restarts 0 --seed 1 --out "data/$1"
}
case $1 in
downlink)
    label downlink-wide 19200
    ispac train data/downlink-wide --epochs 8 --batch-size 48 --learning-rate 2e-3 --out runs/downlink
    ;;
uplink)
    # It first learns the paper's system, and then all others, which it is slow to learn from nothing.
    label uplink-range 5120
    ispac train data/uplink-range --epochs 30 --out runs/uplink-first
    label uplink-wide 9216
    ispac train data/uplink-wide --init runs/uplink-first --epochs 7 --learning-rate 2e-3 --out runs/uplink
    ;;
esac
cp "runs/$1/model.safetensors" "models/$1.safetensors"
