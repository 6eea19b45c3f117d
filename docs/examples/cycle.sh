#!/bin/sh
# Three cycles of forecast and analysis, in the current directory.
set -eu
here=$(dirname "$0")
model() { python "$here/model.py" "$@"; }

mkdir cycle0
model start truth.nc 0
for member in 1 2 3 4 5 6 7 8; do model start "cycle0/mem$member.nc" "$member"; done
model score truth.nc cycle0/mem*.nc

for cycle in 1 2 3; do
    last="cycle$((cycle - 1))"
    model run truth.nc "$last"/mem*.nc
    model observe truth.nc > "obs$cycle.csv"
    xr-wenkf assimilate "$last"/mem*.nc --obs "obs$cycle.csv" -o "cycle$cycle/" \
        --periodic x --carry carry.nc --quiet
    model score truth.nc "cycle$cycle"/mem*.nc
done
