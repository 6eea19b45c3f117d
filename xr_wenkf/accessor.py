"""The ``.wenkf`` accessor. Each method imports what it needs, and delegates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Generic, Unpack

import xarray as xr

from xr_wenkf.containers import Container, as_dataset, as_type_of

if TYPE_CHECKING:
    from xr_wenkf.aliases import (
        Bounds,
        ErrorStd,
        Lengths,
        Names,
        PerAxis,
        Position,
        Seed,
        Spread,
        Transforms,
    )
    from xr_wenkf.analysis.options import Arguments
    from xr_wenkf.calibration.values import Fitted
    from xr_wenkf.covariance.hybrid import Method
    from xr_wenkf.diagnostics.plots import Plots
    from xr_wenkf.grids.ensemble import Ensemble
    from xr_wenkf.grids.interpolator import Interpolator
    from xr_wenkf.grids.layout import Layout
    from xr_wenkf.observations.sets import ObservationSets


@xr.register_dataarray_accessor("wenkf")
@xr.register_dataset_accessor("wenkf")
class Accessor(Generic[Container]):
    """Ensemble data assimilation on a Dataset or a DataArray, which is never changed."""

    def __init__(self, data: Container) -> None:
        self._data: Container = data

    def _ensemble(self) -> Ensemble:
        from xr_wenkf.grids.ensemble import Ensemble
        from xr_wenkf.metadata.masking import mask_invalid

        return Ensemble(mask_invalid(as_dataset(self._data)))

    @property
    def layout(self) -> Layout:
        """What was detected: ``member_dim``, ``grids``, ``parameters`` and ``passthrough``.

        Examples
        --------
        >>> forecast.wenkf.layout.members
        12
        """
        from xr_wenkf.grids.ensemble import Ensemble

        ensemble = Ensemble(as_dataset(self._data))
        ensemble.require_member()
        return ensemble.layout

    def label(
        self,
        *,
        member: Names | None = None,
        x: Names | None = None,
        y: Names | None = None,
        z: Names | None = None,
        periodic: Names | None = None,
        mask: Names | Mapping[Hashable, Hashable] | None = None,
    ) -> Container:
        """Return a copy with the member dimension, axes or masks named, where detection fails.

        Parameters
        ----------
        member
            The ensemble dimension.
        x, y
            The horizontal dimensions or coordinates; several on staggered grids.
        z
            A dimension, to transform along it too; or a variable that holds heights or pressures.
        periodic
            Dimensions whose ends meet. An empty list says that none does.
        mask
            Variables that are nonzero on the cells to analyse, or a mapping from each field to
            its mask. An empty list turns the detection of masks off.

        Examples
        --------
        >>> runs = xr.DataArray(np.zeros((3, 40)), dims=("run", "x"), name="q")
        >>> runs.wenkf.label(member="run", periodic="x").wenkf.layout.member_dim
        'run'
        """
        from xr_wenkf.metadata.labels import add_labels

        given = {"member": member, "x": x, "y": y, "z": z, "periodic": periodic, "mask": mask}
        return as_type_of(self._data, add_labels(as_dataset(self._data), given))

    def assimilate(
        self,
        observations: ObservationSets,
        *,
        error_std: ErrorStd = None,
        method: str | Method = "auto",
        update: str | None = None,
        inflation: float | str | None = None,
        variables: Names | None = None,
        bounds: Bounds = None,
        independent_dims: Names = (),
        vertical_radius: float | None = None,
        transforms: Transforms = None,
        archive: xr.Dataset | xr.DataArray | None = None,
        calibrate: bool | Fitted | None = None,
        laws: bool = True,
        align: bool = False,
        recentre: xr.Dataset | xr.DataArray | None = None,
        seed: Seed = None,
    ) -> Container:
        """The analysis ensemble: u + B H' (H B H' + R)^-1 (d + e - H u) for each member u.

        Parameters
        ----------
        observations
            A DataArray named after the variable that it observes, a Dataset or DataFrame of such,
            an `Observations`, or a list of any of these.
        error_std
            The error of the sets that have none of their own, in their units. Without it, errors
            come from the linked CF ``standard_error`` variable, or else are fitted by calibration.
        method
            "auto", "letkf", "wavelet", "sine", "cosine", "fourier", "sample", or a `Local`,
            `Spectral`, `Sample` or `Hybrid`. "oi" is optimal interpolation, for a single state.
        update
            "stochastic", "square_root" or "denkf". All give the same mean. By default "auto"
            takes the square root, and any other method is stochastic.
        inflation
            A factor on the forecast spread, "adaptive", "rtps:0.5" or "rtpp:0.5".
        variables
            The variables to update; by default all that can be, or the model's state.
        bounds
            ``{name: (lower, upper)}``, to which the analysis is clipped. Each is a number, None for
            no limit, a DataArray on the variable's grid, or the name of another variable.
        independent_dims
            Dimensions whose entries are separate problems, and do not inform each other.
        vertical_radius
            Taper the covariances between levels, to zero at this many levels apart. "auto" and
            "letkf" estimate it.
        transforms
            ``{name: "log", "logit" or "rank"}``: the space in which to update a variable. Input and
            output stay in physical units. "logit:DIM" also holds the sum along DIM to at most 1.
        archive
            Past states, which add to the covariance and are not updated. With them, a single state
            can be analysed.
        calibrate
            Fit the errors, the inflation and a static covariance to the innovations, and weigh down
            reports that their neighbours contradict. By default it is on for "auto" and "oi". False
            takes all as given, and a mapping from an earlier ``history`` is used without a fit.
        laws
            Keep the floors, ceilings, codes, sums and angles that all members obey, and follow the
            model's description. False analyses every variable as a plain number.
        align
            Move the members' storms and fronts towards the observed ones, before their amplitude is
            corrected. Nothing moves where that does not help at withheld observations.
        recentre
            A single state, such as a deterministic analysis, to which the mean of the analysis is
            moved. The members keep their anomalies, as far as bounds, transforms and laws allow.
        seed
            Fixes the perturbations of the observations. One is drawn and recorded if not given.

        Returns
        -------
        The same type, with the same structure and one more line of ``history``. It is lazy if
        the forecast is.

        Raises
        ------
        ValueError
            For input that cannot be analysed, and for an option that would have no effect.
        RuntimeError
            If the solver does not converge.

        Examples
        --------
        >>> import xr_wenkf as wk
        >>> forecast = wk.open_ensemble("sample_data/atmosphere/member_*.nc")
        >>> soundings = wk.open_observations("sample_data/atmosphere/soundings.csv")
        >>> list(forecast.wenkf.assimilate(soundings))
        ['u', 'v', 't', 'ps']
        """
        from xr_wenkf.calls import assimilate

        return assimilate(
            self._data,
            observations,
            error_std=error_std,
            method=method,
            update=update,
            inflation=inflation,
            variables=variables,
            bounds=bounds,
            independent_dims=independent_dims,
            vertical_radius=vertical_radius,
            transforms=transforms,
            archive=archive,
            calibrate=calibrate,
            laws=laws,
            align=align,
            recentre=recentre,
            seed=seed,
        )

    def estimate_method(
        self, observations: ObservationSets, **options: Unpack[Arguments]
    ) -> Method:
        """What `assimilate` chooses with these `options`, to read, adjust or pass back with them.

        Its ``calibration`` holds the errors, the inflation and the static covariances, where any
        were fitted.

        On a lazy ensemble this reads the observed fields, and a few planes of the others.

        Examples
        --------
        >>> method = forecast.wenkf.estimate_method(stations)
        >>> method.local.update
        'square_root'
        """
        from xr_wenkf.diagnostics.method import estimate_method

        return estimate_method(self._data, observations, dict(options))

    def innovations(
        self, observations: ObservationSets, **options: Unpack[Arguments]
    ) -> xr.Dataset:
        """Tabulate the innovations (observed minus mean H(x)), in the order of the input.

        The variables are ``value``, ``error_std``, ``predicted``, ``spread``, ``innovation`` and
        ``status``, in the model's units, and each member's prediction as ``predicted_members``.
        Without an error, ``error_std`` is NaN. With ``calibrate=True``, or any other `options` of
        `assimilate` that leave calibration on, ``final_error_std``, ``verdict`` and ``bias`` say
        what that analysis does to each observation.

        Examples
        --------
        >>> int((forecast.wenkf.innovations(stations).status == "used").sum())
        600
        """
        from xr_wenkf.diagnostics.innovations import innovations

        return innovations(self._data, observations, dict(options))

    def consistency(
        self,
        observations: ObservationSets,
        *,
        error_std: ErrorStd = None,
        analysis: Container | None = None,
    ) -> xr.Dataset:
        """Whether the spread and the errors explain the innovations, along ``variable``.

        The variables are ``count``, ``bias``, ``rms``, ``spread``, ``error_std``, ``chi_square``
        and ``rank_histogram``. Given the `analysis`, ``desroziers_error_std`` is the estimate of
        the observation error by Desroziers et al. (2005).

        Examples
        --------
        >>> forecast.wenkf.consistency(stations)["count"].item()
        600
        """
        from xr_wenkf.diagnostics.consistency import consistency

        return consistency(self._data, observations, error_std, analysis)

    def verify(
        self, observations: ObservationSets, *, folds: int = 5, **options: Unpack[Arguments]
    ) -> xr.Dataset:
        """Score the forecast and the analysis at sites that the analysis has not seen.

        The sites are dealt into `folds`, and each fold is withheld in turn from an analysis with
        the `options` of `assimilate`. The result has ``rmse``, ``bias`` (observed less predicted),
        ``crps`` and ``spread``, along ``variable`` and ``stage``, and the ``count`` of rows.
        ``recentre`` is left out, since that state may have seen the sites.

        Examples
        --------
        >>> rmse = forecast.wenkf.verify(stations, folds=3).rmse
        >>> bool(rmse.sel(stage="analysis") < rmse.sel(stage="forecast"))
        True
        """
        from xr_wenkf.diagnostics.verification import verify

        return verify(self._data, observations, folds, dict(options))

    def influence(self, observations: ObservationSets, **options: Unpack[Arguments]) -> xr.Dataset:
        """The degrees of freedom for signal, trace(H K), as ``dfs`` along ``variable``.

        This says how many perfect, independent observations each variable's were worth, in an
        analysis with the `options` of `assimilate`.

        Examples
        --------
        >>> 0 < forecast.wenkf.influence(stations, method="letkf").dfs.item() < 600
        True
        """
        from xr_wenkf.diagnostics.influence import influence

        return influence(self._data, observations, dict(options))

    def displacements(
        self, observations: ObservationSets, *, error_std: ErrorStd = None
    ) -> xr.Dataset:
        """How far ``align=True`` moves each member, as ``dx`` and ``dy`` on the observed grid.

        The value that ends in a cell has come that far. The units are those of the coordinates,
        or cells along the dimensions of a grid with 2-D coordinates or none.

        Examples
        --------
        >>> float(abs(forecast.wenkf.displacements(stations).dx).max())  # nothing to move here
        0.0
        """
        from xr_wenkf.diagnostics.displacements import displacements

        return displacements(self._data, observations, error_std)

    def interpolator(
        self,
        source: Hashable | xr.DataArray,
        target: Hashable | xr.DataArray,
        *,
        regularization: float = 0.01,
    ) -> Interpolator:
        """The sparse map P between the grids of two variables, given by name or as arrays.

        Its ``pinv`` is (P'P + regularization D'D)^-1 P', with D the second difference. At zero
        it is the Moore-Penrose inverse, which rings on staggered grids.

        Examples
        --------
        >>> fine = forecast.surface_temperature[0]
        >>> forecast.wenkf.interpolator("surface_temperature", fine[::4, ::4]).apply(fine).shape
        (37, 48)
        """
        from xr_wenkf.grids.interpolator import Interpolator, field_on_grid

        ensemble = self._ensemble()
        fields = field_on_grid(ensemble, source), field_on_grid(ensemble, target)
        return Interpolator(*fields, regularization)

    def transform(self, basis: str = "coif2", levels: PerAxis | None = None) -> Container:
        """The coefficients of every field in an orthonormal basis, by scale and position.

        A mesh is first interpolated to a regular grid, which is what `inverse_transform` gives.

        Examples
        --------
        >>> forecast.wenkf.transform("db4", levels=3).surface_temperature.shape
        (12, 145, 192)
        """
        from xr_wenkf.diagnostics.coefficients import transform

        return as_type_of(self._data, transform(self._ensemble(), basis, levels))

    def inverse_transform(self) -> Container:
        """The fields whose coefficients `transform` gave.

        Examples
        --------
        >>> again = forecast.wenkf.transform().wenkf.inverse_transform()
        >>> bool(abs(again - forecast).surface_temperature.max() < 0.01)
        True
        """
        from xr_wenkf.diagnostics.coefficients import inverse_transform

        return as_type_of(self._data, inverse_transform(as_dataset(self._data)))

    def spectrum(self, basis: str = "coif2", *, by_place: bool = False) -> Container:
        """Ensemble variance in each octave of ``scale``, which sums to the mean variance.

        With `by_place`, it is a map for each scale. A mesh is first interpolated to a regular grid.

        Examples
        --------
        >>> forecast.wenkf.spectrum().surface_temperature.dims
        ('scale',)
        """
        from xr_wenkf.diagnostics.spectrum import variance_by_scale

        return as_type_of(self._data, variance_by_scale(self._ensemble(), basis, by_place))

    def covariance(
        self,
        a: Hashable | None = None,
        b: Hashable | None = None,
        *,
        at: Position | None = None,
        method: str | Method = "auto",
        correlation: bool = False,
    ) -> xr.DataArray:
        """The covariance that the filter would use between the variables `a` and `b`.

        Parameters
        ----------
        a, b
            `b` is `a` by default, and `a` may be left out where there is only one variable.
        at
            The coordinates of a point of `a`; the result is then a map over `b`. Without it, the
            result is the whole matrix, with "_2" after the dimensions of `b`.
        method
            As in `assimilate`.
        correlation
            Divide by the two standard deviations.

        Examples
        --------
        >>> forecast.wenkf.covariance(at={"lat": 50, "lon": 90}, method="wavelet").shape
        (145, 192)
        """
        from xr_wenkf.diagnostics.covariance import covariance

        return covariance(self._ensemble(), a, b, at, method, correlation)

    def cross_validate(
        self,
        observations: ObservationSets,
        *,
        methods: Sequence[str | Method] = ("auto", "wavelet", "sample"),
        **options: Unpack[Arguments],
    ) -> xr.Dataset:
        """Leave-one-member-out ``rmse``, ``crps`` and ``spread`` along ``method``.

        Each member in turn is the truth, observed at the places and with the errors of
        `observations`, and the others are analysed with the `options` of `assimilate`, except for
        ``recentre``. The scores are
        over the whole grid of each of ``variables``: by default the observed ones. Several give
        the dimension ``variable``. ``seed`` is 0 by default. Select with
        ``.sel({"method": "auto"})``, since ``method=`` is a keyword of ``sel`` itself.

        Examples
        --------
        >>> scores = forecast.wenkf.cross_validate(stations, methods=["wavelet", "sample"])
        >>> scores.rmse.idxmin().item()
        'wavelet'
        """
        from xr_wenkf.diagnostics.validation import cross_validate

        return cross_validate(self._data, observations, methods, {"seed": 0, **options})

    def perturb(
        self, members: int, *, std: Spread, length_scale: Lengths, seed: Seed = None
    ) -> Container:
        """An ensemble whose mean is this single state. Masked cells are left alone.

        Parameters
        ----------
        members
            How many to make, along the new dimension ``member``.
        std
            The spread: a number or DataArray for every field, or a mapping for some variables.
        length_scale
            L in the correlation exp(-r^2 / 2 L^2), in the units of the coordinates (grid steps
            without any), or as text such as "300 km"; one for all axes, or by dimension.

        Examples
        --------
        >>> state = forecast.mean("member")
        >>> state.wenkf.perturb(5, std=0.5, length_scale="800 km", seed=0).sizes["member"]
        5
        """
        from xr_wenkf.cycling.perturb import perturb

        return as_type_of(self._data, perturb(self._ensemble(), members, std, length_scale, seed))

    def write_members(
        self, directory: str | PathLike[str], *, overwrite: bool = False
    ) -> list[Path]:
        """Write the files of each member, and return their paths.

        A member that `open_ensemble` read from its own files gets a copy of each with only
        the changed values replaced. No file takes its final name until all are complete.

        Examples
        --------
        >>> forecast.wenkf.write_members("restarts")[0].name
        'member_01.nc'
        """
        from xr_wenkf.io.members.writing import write_members

        dataset = as_dataset(self._data).assign_attrs(history=self._data.attrs.get("history", ""))
        return write_members(dataset, Path(directory), overwrite)

    @property
    def plot(self) -> Plots:
        """Plots, such as ``increment``, ``covariance``, ``innovations`` and ``displacements``.

        Examples
        --------
        >>> lines = forecast.wenkf.plot.spectrum()
        """
        from xr_wenkf.diagnostics.plots import Plots

        return Plots(self._data)
