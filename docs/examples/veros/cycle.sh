#!/bin/sh
# A twin experiment with the ocean model Veros, and simulated observations: cycle.sh DIRECTORY
# It needs `pip install veros`. The model and xr-wenkf read each other's files as they are.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "${1:?Usage: cycle.sh DIRECTORY}"
cd "$1"
if [ -e forecast1 ]; then echo "$1 holds an earlier run. Name a new directory." >&2; exit 2; fi
members=$(seq 8) cycles=8 days=10
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
twin() { python "$here/twin.py" "$@"; }

# forecast DAYS FROM TO RUN...: advance some runs, two at a time. Run 0 is the truth.
forecast() {
    seconds=$(($1 * 86400)) from=$2 to=$3
    shift 3
    for run in "$@"; do echo "$run"; done | xargs -P 2 -n 1 sh -c '
        setup=$1 seconds=$2 from=$3 to=$4 run=$5
        name=mem$run
        if [ "$run" = 0 ]; then name=truth from=$(echo "$from" | sed s/analysis/forecast/); fi
        mkdir -p "$to/$name" && cd "$to/$name"
        set -- -s runlen "$seconds" -s restart_output_filename restart.h5
        [ -z "$from" ] || set -- "$@" -s restart_input_filename "../../$from/$name/restart.h5"
        MEMBER=$run veros run "$setup" "$@" > veros.log 2>&1 || { tail veros.log >&2; exit 255; }
    ' sh "$here/ocean.py" "$seconds" "$from" "$to"
}

# shellcheck disable=SC2086
{
    forecast 30 "" forecast1 0 $members
    grid=forecast1/truth/acc_basic.averages.nc  # any output holds the positions
    for cycle in $(seq $cycles); do
        twin observe "forecast$cycle/truth/restart.h5" $grid "$cycle" > "profiles$cycle.csv"
        xr-wenkf assimilate "forecast$cycle"/mem*/restart.h5 --grid $grid \
            --obs "profiles$cycle.csv" -o "analysis$cycle/" --carry carry.nc --quiet
        next=forecast$((cycle + 1))
        forecast $days "analysis$cycle" "$next" 0 $members
        cycled=$(twin score "$next/truth/restart.h5" "$next"/mem*/restart.h5)
        echo "cycle $cycle: the RMSE of the $days-day forecast is $cycled K"
    done
    forecast $((cycles * days)) forecast1 free $members
}
free=$(twin score "$next/truth/restart.h5" free/mem*/restart.h5)
echo "the RMSE of the free ensemble is $free K"
echo "RMSE over that of the free ensemble: $(awk "BEGIN { printf \"%.3f\", $cycled / $free }")"
