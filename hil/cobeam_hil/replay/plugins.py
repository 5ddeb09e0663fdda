"""A user's own precoder, predictor and scheduler, as a replay calls them (docs/evaluate.md)."""

import inspect
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cobeam import Forecast, Network, Status
from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.driver import Report
from cobeam.network import with_users
from cobeam.problem import Shape, describe
from cobeam.realtime.engine import EngineSettings, Precoding
from cobeam.realtime.link_adaptation import DATA_ELEMENTS, Table
from cobeam.realtime.slot_loop import Requests
from cobeam.realtime.tracker import Sounding
from cobeam.scoring import mean_rates
from cobeam.solution import STATUSES
from cobeam_hil.radio.downlink import NOBODY
from cobeam_hil.radio.sounder import LatestFactors
from cobeam_hil.replay.settings import Plugin

_NOTHING = np.zeros(0)
_ROUNDED_EFFICIENCY = 1e-4  # by which a grant's may fall short of its scheme's


class PluginError(ValueError):
    def __init__(self, who: str, problem: str, slot: int | None = None) -> None:
        super().__init__(f"{who} {problem}" if slot is None else f"in slot {slot}, {who} {problem}")
        self.who, self.problem = who, problem


@contextmanager
def naming_the_slot(slot: Callable[[], int]) -> Iterator[None]:
    try:
        yield
    except PluginError as error:
        raise PluginError(error.who, error.problem, slot()) from error.__cause__


def keywords_of(function: Callable[..., Any]) -> dict[str, bool]:
    """Its parameters, and whether each is the one that takes all further keywords."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # as for some compiled functions
        return {}
    return {name: own.kind is own.VAR_KEYWORD for name, own in parameters.items()}


def _accepted(function: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    keywords = keywords_of(function)
    return {k: value for k, value in offered.items() if k in keywords or any(keywords.values())}


class _Caller:
    """Its errors name the plugin, and where in it they were raised."""

    def __init__(self, kind: str, plugin: Plugin) -> None:
        self.who = f"the {kind} {plugin.name}"

    def _call(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:2]
            where = "".join(f" ({Path(f.filename).name}, line {f.lineno})" for f in frames)
            raise PluginError(self.who, f"raised {type(error).__name__}: {error}{where}") from error

    def _checked(self, what: str, given: Any, shape: tuple[int, ...], axes: str) -> ComplexArray:
        array = self._call(np.asarray, given)
        if array.dtype.kind not in "biufc":
            raise PluginError(self.who, f"returned {type(given).__name__} as its {what}")
        if array.shape != shape:
            problem = f"returned a {what} of shape {array.shape}, and not {shape} ({axes})"
            raise PluginError(self.who, problem)
        if not np.isfinite(array).all():
            raise PluginError(self.who, f"returned a {what} that is not finite")
        return array  # type: ignore[no-any-return]


class _Observer(_Caller):
    """A plugin that takes soundings. Unless it takes calibrations too, they are applied for it."""

    def __init__(
        self,
        kind: str,
        plugin: Plugin,
        method: str,
        net: Network,
        shape: Shape,
        offered: dict[str, Any],
    ) -> None:
        super().__init__(kind, plugin)
        self._shape, self._factors = shape, LatestFactors(shape.tones)
        sizes = {"users": shape.users, "subbands": shape.subbands, "tones": shape.tones}
        self._own = self._call(plugin.call, net, **_accepted(plugin.call, **sizes | offered))
        for needed in ("observe", method):
            if not callable(getattr(self._own, needed, None)):
                raise PluginError(self.who, f"must give an object with a method {needed}")

    def calibrate(self, slot: int, factors: ComplexArray) -> None:
        if hasattr(self._own, "calibrate"):
            self._call(self._own.calibrate, slot, factors.copy())
        else:
            self._factors.factors = factors

    def _observe(self, sounding: Sounding) -> None:
        slot, given, users, first_subband = self._factors.applied(sounding)
        h = np.array(given)
        part = {} if len(h) == self._shape.channel[0] else {"first_subband": first_subband}
        self._call(self._own.observe, slot, h, np.array(users), **part)


class OwnPrecoder(_Caller):
    """The precoder stage of ``function(h, weights)``. The replay checks its budgets later."""

    def __init__(
        self, plugin: Plugin, net: Network, shape: Shape, settings: EngineSettings
    ) -> None:
        super().__init__("precoder", plugin)
        self._function, self._named, self._options = (
            plugin.call,
            keywords_of(plugin.call),
            settings.options,
        )
        self._net, self._is_scheduled = net, settings.scheduling is not None
        self.shape = shape if "tones" in self._named else shape._replace(tones=1)
        self._problem = describe(net, self.shape)

    def restart(self) -> None:
        """A function has nothing to forget."""

    def step(
        self,
        h: ComplexArray,
        weights: RealArray | None,
        out: ComplexArray,
        due: int | None,
        wants_rates: bool = True,
        error: RealArray | None = None,
    ) -> Report:
        """Under a scheduler it is given only the chosen users. Otherwise it gets them all, and one
        whose channel is not finite has zeros.
        """
        users = self.shape.users
        worth = np.ones(users) if weights is None else weights
        by_user = h.swapaxes(0, 1).reshape(users, -1)
        is_finite = np.asarray(np.isfinite(by_user).all(axis=1))
        is_served = is_finite & (worth > 0) & by_user.any(axis=1)
        out[...] = 0
        if is_served.any():
            given = np.flatnonzero(is_served) if self._is_scheduled else np.arange(users)
            net = with_users(self._net, users, given) if self._is_scheduled else self._net
            known, shape = h.take(given, axis=1), self.shape._replace(users=len(given))
            known[:, ~is_finite[given]] = 0
            errors = np.zeros((users, len(net.antennas))) if error is None else error
            extras = self._options | {"net": net, "tones": shape.tones, "error": errors[given]}
            named = {name: value for name, value in extras.items() if name in self._named}
            found = self._call(self._function, known, (worth * is_served)[given], **named)
            axes = "subbands, antennas, users" + ", streams" * bool(shape.rx)
            found = getattr(found, "precoder", found)  # of a `cobeam.Solution`
            out[:, :, given] = self._checked("precoder", found, shape.precoder, axes)
        rates = mean_rates(self._problem, h, out) if self._is_scheduled else np.zeros(users)
        left_out = tuple(np.flatnonzero(~is_finite).tolist())
        status = STATUSES.index(Status.FALLBACK if left_out else Status.CONVERGED)
        return Report(status, 0, np.zeros(1), _NOTHING, rates, left_out)


def own_stage(plugin: Plugin, net: Network, shape: Shape, settings: EngineSettings) -> Precoding:
    driver = OwnPrecoder(plugin, net, shape, settings)
    return Precoding(driver, driver.shape, {})


class OwnPredictor(_Observer):
    """The forecaster stage of an object like `cobeam.ChannelTracker`."""

    def __init__(
        self, plugin: Plugin, net: Network, shape: Shape, noise: float | None, **options: Any
    ) -> None:
        more = {"sounding_noise": noise} | ({"rx": shape.rx} if shape.rx else {})
        super().__init__("predictor", plugin, "forecast", net, shape, more | options)
        self._links = shape.users, len(net.antennas)
        self.forecasts: dict[int, ComplexArray] = {}
        """By slot, until their owner takes them out."""

    def observe(self, slot: int, h: ComplexArray, users: list[int], first_subband: int) -> None:
        self._observe(Sounding(slot, h if self._shape.rx else h[:, :, 0], users, first_subband))

    def forecast(self, slot: int) -> Forecast:
        found = self._call(self._own.forecast, slot)
        axes = "subbands * tones, users, " + "rx, " * bool(self._shape.rx) + "antennas"
        h = self._checked("forecast", getattr(found, "h", found), self._shape.channel, axes)
        error = getattr(found, "error", np.zeros(self._links))
        error = self._checked("forecast's error", error, self._links, "users, transmitters")
        self.forecasts[slot] = h = np.array(h, np.complex64, order="C")
        forecast: Forecast = self._call(Forecast, h, error, getattr(found, "phase_error", 0.0))
        return forecast


class Choice(NamedTuple):
    users: IntArray
    precoder: ComplexArray
    mcs: IntArray | None


class PythonScheduler(_Observer):
    """An object like `cobeam.Scheduler`. It is offered the `arguments` of that class."""

    def __init__(
        self, plugin: Plugin, net: Network, shape: Shape, table: Table, **arguments: Any
    ) -> None:
        super().__init__("scheduler", plugin, "step", net, shape, arguments)
        self._table, self._layers = table, arguments["layers"]
        self._takes = _accepted(self._own.step, priorities=0, queues=0, data_elements=0).keys()

    def take_in(self, requests: Requests) -> None:
        for slot, decoded in requests.acknowledgements if hasattr(self._own, "acknowledge") else ():
            self._call(self._own.acknowledge, slot, decoded.copy())
        for _, slot, factors in requests.calibrations:
            self.calibrate(slot, factors)
        for sounding in requests.soundings[0]:
            self._observe(sounding)

    def step(self, requests: Requests) -> Any:
        """It is told only what differs from the defaults, and only if it asks."""
        elements = None if requests.data_elements == DATA_ELEMENTS else requests.data_elements
        told = {
            "priorities": requests.weights,
            "queues": requests.queues,
            "data_elements": elements,
        }
        if requests.weights is not None and "priorities" not in self._takes:
            warnings.warn(f"--priorities has no effect on {self.who}: it takes none", stacklevel=2)
        given = {k: value for k, value in told.items() if value is not None and k in self._takes}
        return self._call(self._own.step, requests.first, **given)

    def checked(self, grant: Any) -> Choice:
        """A grant of None serves nobody."""
        shape = self._shape
        if grant is not None and not (hasattr(grant, "users") and hasattr(grant, "precoder")):
            raise PluginError(self.who, f"returned {type(grant).__name__}, which is not a grant")
        users = NOBODY if grant is None else np.asarray(grant.users)
        if not users.size:
            return Choice(NOBODY, np.zeros(shape._replace(users=0).precoder, np.complex64), NOBODY)
        if (
            users.ndim != 1
            or not np.isin(users, range(shape.users)).all()
            or len(set(users)) < len(users)
        ):
            raise PluginError(
                self.who, f"must name each user once, from 0 to {shape.users - 1}, and gave {users}"
            )
        if len(users) > self._layers:
            raise PluginError(self.who, f"served {len(users)} users on {self._layers} layers")
        wanted = shape._replace(users=len(users)).precoder
        precoder = self._checked(
            "precoder", grant.precoder, wanted, "subbands, antennas, its users"
        )
        return Choice(
            users.astype(np.int64),
            np.array(precoder, np.complex64, order="C"),
            self._schemes(grant, len(users)),
        )

    def _schemes(self, grant: Any, users: int) -> IntArray | None:
        """By their numbers, or else the highest within each efficiency, or else left open."""
        efficiency = self._table.efficiency
        if (numbers := getattr(grant, "mcs", None)) is not None:
            mcs = self._checked("list of schemes", numbers, (users,), "its users")
            if not np.isin(mcs, range(len(efficiency))).all():
                raise PluginError(
                    self.who, f"must give schemes from 0 to {len(efficiency) - 1}, and gave {mcs}"
                )
            return mcs.astype(np.int64)
        if (wanted := getattr(grant, "efficiency", None)) is None:
            return None
        most = self._checked("list of efficiencies", wanted, (users,), "its users").real
        fits = efficiency[:, None] <= most + _ROUNDED_EFFICIENCY
        highest: IntArray = (fits * np.arange(len(efficiency))[:, None]).max(axis=0)
        return highest
