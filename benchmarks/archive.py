"""Four members with an archive of 35, over the four alone, on simulated observations.

python -m benchmarks.archive DIRECTORY
"""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.accuracy import opened
from benchmarks.twin import gaussian_twin, observed

DRAWS = 3


def noise_like(archive, width, random):
    def noise(field):
        return field.copy(
            data=gaussian_filter(random.standard_normal(field.shape), (0, width, width))
        )

    return archive.map(noise)


def main(directory):
    ensembles = {name: opened(directory, name) for name in ("z500", "storm", "ocean")}
    ensembles["Gaussian"] = gaussian_twin(96, None, members=40).forecast
    for name, ensemble in ensembles.items():
        random, errors = np.random.default_rng(0), []
        for _ in range(DRAWS):
            every = ensemble.isel(member=random.permutation(ensemble.sizes["member"])[:40])
            field, past = every[next(iter(every))], every.isel(member=slice(5, None))
            error = 0.3 * float(field.var("member").mean()) ** 0.5
            twin = observed(every.isel(member=slice(5)), field[0].size // 25, error, random)
            archives = None, past, noise_like(past, 0.5, random), noise_like(past, 20, random)
            found = (
                twin.forecast.wenkf.assimilate(twin.observations, error_std=error, archive=a)
                for a in archives
            )
            errors.append([twin.scores(analysis)[0, 0] for analysis in found])
        alone, *others = np.mean(errors, axis=0) ** 0.5
        right, fine, broad = others / alone
        print(f"{name}: its own archive {right:.3f}, too fine {fine:.3f}, too broad {broad:.3f}")


if __name__ == "__main__":
    main(sys.argv[1])
