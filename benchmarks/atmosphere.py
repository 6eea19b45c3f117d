"""Four variables on 16 levels, against an LETKF whose two radii are tuned on the truth.

    OMP_NUM_THREADS=1 python -m benchmarks.atmosphere held_suarez_41m.nc

Any ensemble of u, v, t (member, level, latitude, longitude) and ps will do.
"""

import sys

import numpy as np
import xarray as xr

import xr_wenkf  # noqa: F401
from benchmarks.letkf3d import Peer, at, downhill
from benchmarks.speed import machine_gain, threads
from benchmarks.subgrid import fastest, seconds

DRAWS = 2
NETWORKS = {"soundings": (200, "u v t ps"), "aircraft": (3000, "t"), "barometers": (600, "ps")}


def simulated(truth, network, error_std, random):
    count, names = NETWORKS[network]
    where = {"latitude": np.degrees(np.arcsin(random.uniform(-0.98, 0.98, count)))}
    where["longitude"] = random.uniform(0, truth.longitude[-1], count)
    where["level"] = random.uniform(truth.level[0], truth.level[-1], count)
    for name in names.split():
        own = {dim: where[dim] for dim in truth[name].dims}
        if network == "soundings" and "level" in own:
            own = {dim: np.repeat(values, truth.sizes["level"]) for dim, values in own.items()}
            own["level"] = np.tile(truth.level, count)
        rows = at(truth[name], xr.Dataset({d: ("obs", v, truth[d].attrs) for d, v in own.items()}))
        rows += random.normal(0, error_std[name], rows.shape)
        yield rows


def rmse(analyses, truths):
    """For each variable, weighted by area."""
    squares = [(a.mean("member") - truth) ** 2 for a, truth in zip(analyses, truths, strict=True)]
    means = [s.weighted(np.cos(np.radians(s.latitude))).mean().to_dataarray() for s in squares]
    return np.sqrt(np.mean(means, axis=0))


def compare(ensemble, network, members):
    random, peers, truths = np.random.default_rng(2026), [], []
    error_std = {name: 0.4 * float(ensemble[name].var("member").mean()) ** 0.5 for name in ensemble}
    for _ in range(DRAWS):
        truth, *others = random.permutation(ensemble.sizes["member"])[: members + 1]
        truths.append(ensemble.isel(member=truth))
        rows = list(simulated(truths[-1], network, error_std, random))
        peers.append(
            Peer(ensemble.isel(member=others), rows, {r.name: error_std[r.name] for r in rows})
        )

    def cost(*radii):
        return rmse([p.analysis(*radii, 2, False) for p in peers], truths).prod() ** 0.25

    def ours(peer):
        return peer.forecast.wenkf.assimilate(peer.observations, error_std=peer.error_std)

    radii = downhill(cost, [3000 * (members / 10) ** 0.5, 10], [1.3, 1.6])
    ratio = rmse(map(ours, peers), truths) / rmse(
        [p.analysis(*radii, 1, False) for p in peers], truths
    )
    coarse = peers[0].on_a_subgrid()
    strides = fastest(coarse, lambda found: rmse([found], truths[:1]).prod() ** 0.25, radii)
    times = seconds(coarse.analysis, *radii, *strides), seconds(ours, peers[0])
    with threads(2):
        gain = times[1] / seconds(ours, peers[0])
    cells = [network, members, *(f"{r:.2f}" for r in ratio), "{}, {}".format(*strides)]
    cells += [*(f"{t:.2f} s" for t in times), f"{times[0] / times[1]:.2f}", f"{gain:.2f}"]
    cells.append(f"{machine_gain():.2f}")
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return ratio.prod() ** 0.25, times[0] / times[1]


def main(path):
    ensemble = xr.load_dataset(path)
    print(
        "| network | members |",
        " | ".join(ensemble),
        "| strides | peer | ours | speed-up | two threads | the machine |",
    )
    found = [compare(ensemble, network, members) for members in (10, 30) for network in NETWORKS]
    print("geometric means: RMSE {:.3f}, speed-up {:.2f}".format(*np.exp(np.log(found).mean(0))))


if __name__ == "__main__":
    main(sys.argv[1])
