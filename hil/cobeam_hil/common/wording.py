"""Reports in words and tables, the same for the terminal and for HTML."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cobeam.arrays import counted
from cobeam.beamforming.methods import SELECTING, look_up

Report = dict[str, Any]
NOTABLY_STALE = 0.005  # the fraction of subbands
_PERCENTILES = ("p50", "p99", "p99.9", "max")
ORIGINS = {
    "measured": "measured channels",
    "synthetic": "synthetic channels",
    "unknown": "the file does not say if it is measured or synthetic",
}
_TOGETHER = {
    True: "the users are simultaneous",
    False: "the users were not recorded together",
    None: "it does not say if the users were recorded together",
}


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


class MobilitySweep(NamedTuple):
    field: str
    key: str
    name: str
    unit: str


MOBILITY_SWEEPS = (
    MobilitySweep("speed_sweep", "speed_kmh", "speed", "km/h"),
    MobilitySweep("period_sweep", "period_ms", "sounding period", "ms"),
)


def printable(text: str) -> str:
    """Text from a file, without control characters."""
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def about_trace(trace: Report) -> list[str]:
    facts = [ORIGINS[trace["origin"]]]
    if trace["users"] > 1:
        facts.append(_TOGETHER[trace["simultaneous"]])
    if trace["origin"] != "synthetic":
        facts.append("recorded clock" if trace["recorded_clock"] else "synthetic clock")
    rx = f" of {trace['rx']} antennas" if trace["rx"] > 1 else ""
    stations = (
        f" on {counted(len(trace['network']['antennas']), 'station')}" if trace["network"] else ""
    )
    slot = f" of {trace['slot_us']:g} us" if trace["slot_us"] else ""
    return [
        f"{trace['source']}: {'; '.join(facts)}.",
        f"{counted(trace['slots'], 'slot')}{slot}, {counted(trace['subbands'], 'subband')}, "
        f"{counted(trace['users'], 'user')}{rx}, "
        f"{counted(trace['antennas'], 'antenna')}{stations}.",
        *(f"Note: {note}." for note in trace["notes"]),
        *(f"Warning: {warning}." for warning in trace["warnings"]),
    ]


def about_replay(report: Report) -> list[str]:
    settings = report["settings"]
    played = "Interrupted after" if report["interrupted"] else "Replayed"
    lines = [
        *about_trace(report["trace"]),
        f"{played} {counted(report['slots'], 'slot')} of {report['slot_us']:g} us "
        f"on {counted(settings['threads'], 'thread')}, with {report['instruction_set']} kernels.",
        *_about_soundings(report),
        *_about_scoring(report),
    ]
    if settings["iterations"]:
        lines.append(
            f"At most {counted(settings['iterations'], 'iteration')} a slot and no deadline: "
            "late slots are counted, but still transmit their own precoder."
        )
    for method in report["methods"]:
        if "service_us" in method:
            lines.append(
                f"Latency is end to end; the service took {method['service_us']:.0f} us of it on "
                f"average, and {counted(method['statuses']['skipped'], 'slot')} got no answer."
            )
        if "quantisation_loss" in method:
            lines.append(
                f"{settings['encoding']} costs {method['method']} "
                f"{method['quantisation_loss']:.2%} of its rate."
            )
        if method["stale_subband_share"] > NOTABLY_STALE:
            lines += _about_stale_subbands(method, report["slot_us"], settings["threads"])
    if report["host_slots"]:
        lines.append(
            f"This host's own stalls made a loop with nothing to do miss {report['host_misses']} "
            f"of {report['host_slots']} slots ({report['host_misses'] / report['host_slots']:.2%})."
        )
    return lines


def sounding_schedule(report: Report) -> str:
    air, sounding = report["air"], report["sounding"]
    slot_ms = (report["trace"]["slot_us"] or report["slot_us"]) / 1e3
    traits = {
        f"{sounding['delay_slots'] * slot_ms:.3g} ms late": sounding["delay_slots"],
        "spread over the period": air["stagger"],
        f"in {air['hops']} hops": air["hops"] > 1,
        "noisy": air["sounding_noise"],
        "with phase jumps": air["phase_jumps"],
        f"with a timing error of {air['timing_drift'] * 1e9:g} ns rms": air["timing_drift"],
    }
    every = f"Simulated soundings come every {sounding['period_slots'] * slot_ms:.3g} ms"
    return ", ".join([every, *(trait for trait, holds in traits.items() if holds)]) + "."


def _about_soundings(report: Report) -> list[str]:
    if (sounding := report["sounding"]) is None:
        return []
    schedule = sounding_schedule(report)
    forecast, holding = sounding["forecast_nmse_db"], sounding["holding_nmse_db"]
    if holding is None:
        return [schedule, "No sounding arrived before the replay ended."]
    if forecast is None:
        return [
            schedule,
            f"Forecasting is off. The latest sounding's error is {holding:.1f} dB (NMSE).",
        ]
    return [
        schedule,
        f"The forecast's error is {forecast:.1f} dB (NMSE), against {holding:.1f} dB for the "
        "latest sounding.",
    ]


def _about_scoring(report: Report) -> list[str]:
    air, subbands, lines = report["air"], report["trace"]["subbands"], []
    if report["scored_tones"] > subbands:
        lines.append(
            f"Rates are scored on {report['scored_tones']} tones; the controller is given "
            f"{counted(air['tones'], 'tone')} for each of {counted(subbands, 'subband')}."
        )
    others = [
        method for method in report["settings"]["methods"] if not look_up(method).takes_forecasts
    ]
    if air["tones"] > 1 and others:
        lines.append(f"Only the middle one is used by {', '.join(others)}.")
    if report["grouped"]:
        rates = [f"{method['sum_rate']:.2f} for {method['method']}" for method in report["methods"]]
        lines.append(
            f"Scored on the groups of tones instead, the sum rate is {', '.join(rates)} and "
            f"{report['rzf_sum_rate']:.2f} for RZF."
        )
    if air["max_rate"]:
        lines.append(f"A layer carries at most {air['max_rate']:g} bit/s/Hz.")
    if air["phase_drift"]:
        lines.append(f"Each station's phase wanders by {air['phase_drift']:g} degrees rms.")
    return lines


def _about_stale_subbands(method: Report, slot_us: float, threads: int) -> list[str]:
    kept = (
        f"{method['method']} kept earlier beams on {method['stale_subband_share']:.0%} of subbands."
    )
    if "renewal_us" not in method:
        return [kept]
    needs = f"{method['renewal_us']:.0f} us on {counted(threads, 'thread')}"
    if method["sufficient_threads"] == threads:
        return [f"{kept} Renewing them all takes only {needs} when this host is not stalling."]
    remedy = f"--slot {method['sufficient_slot_us']:g}us would do"
    if method["sufficient_threads"]:
        remedy += f", and so would --threads {method['sufficient_threads']}"
    else:
        remedy += "; more threads would not on this host"
    return [
        f"This host cannot renew the whole carrier in every slot of {slot_us:g} us: that takes "
        f"{needs}, plus a margin.",
        f"So {kept} {remedy}.",
    ]


def methods_table(report: Report) -> Table:
    baseline = report["rzf_delivered_sum_rate"]
    rows = [
        [
            method["method"],
            f"{method['delivered_sum_rate']:.2f}",
            f"{method['delivered_sum_rate'] / baseline:.3f}" if baseline else "",
            f"{method['delivered_fairness']:.2f}",
            *(f"{method['latency_us'][name]:.0f}" for name in ("p50", "p99", "max")),
            f"{method['deadline_misses']} ({method['deadline_misses'] / report['slots']:.2%})",
        ]
        for method in report["methods"]
    ]
    rows.append(["RZF, with no deadline", f"{baseline:.2f}", "1.000", *[""] * 5])
    columns = ("method", "sum rate", "over RZF", "fairness", "median", "p99", "max", "late slots")
    return Table("Delivered rate in bit/s/Hz, and latency in us", columns, rows)


def usage_tables(report: Report) -> list[Table]:
    """Where stations are selected: that method over time, and then each method's means."""
    over_time = [m["timeline"] for m in report["methods"] if m["method"] in SELECTING]
    if not over_time:
        return []
    keys = ("sum_rate", "active_stations", "total_power", "fronthaul_load")
    line, count = over_time[0], len(over_time[0]["slot"])
    rows = [
        [f"slot {line['slot'][i]}", *(f"{line[key][i]:.4g}" for key in keys)]
        for i in range(0, count, -(-count // 10))
    ]
    rows += [
        [f"{m['method']}, mean", *(f"{m[key]:.4g}" for key in keys)] for m in report["methods"]
    ]
    columns = ("from", "sum rate", "active stations", "watts", "fronthaul")
    return [Table("Stations in use; rate and fronthaul load in bit/s/Hz", columns, rows)]


def users_table(report: Report) -> Table:
    methods = report["methods"]
    rows = [
        [name, *(f"{method['delivered_user_rates'][user]:.2f}" for method in methods)]
        for user, name in enumerate(report["trace"]["user_names"])
    ]
    return Table(
        "Each user's delivered rate in bit/s/Hz", ["user", *(m["method"] for m in methods)], rows
    )


def phases_table(report: Report) -> Table:
    phases = [
        [name.replace("_", "-"), *(f"{times[p]:.1f}" for p in _PERCENTILES)]
        for name, times in report["phases_us"].items()
    ]
    return Table("Time per slot in us, by phase", ("phase", *_PERCENTILES), phases)


def deadline_tables(report: Report, key: str, heading: str) -> list[Table]:
    """The sweep of the deadline, if there was one, for the rate or throughput that has this key."""
    rows = [
        [
            f"{point['slot_us']:g}",
            f"{point[key]:.2f}",
            f"{point[key] / (report[f'unhurried_{key}'] or 1):.3f}",
            f"{point['miss_share']:.2%}",
            f"{point['stale_subband_share']:.0%}",
            "yes" if point["held"] else "no",
        ]
        for point in report["sweep"]
    ]
    columns = ("deadline, us", heading, "over no deadline", "late slots", "stale subbands", "held")
    return [Table("Deadline sweep", columns, rows)] if rows else []


def profile_tables(report: Report) -> list[Table]:
    tables = [phases_table(report), *deadline_tables(report, "sum_rate", "sum rate")]
    return tables + [_mobility_table(report, s) for s in MOBILITY_SWEEPS if report[s.field]]


def _mobility_table(report: Report, sweep: MobilitySweep) -> Table:
    rows = []
    for point in report[sweep.field]:
        rate, baseline = point["delivered_sum_rate"], point["rzf_delivered_sum_rate"]
        errors = point["forecast_nmse_db"], point["holding_nmse_db"]
        rows.append(
            [
                f"{point[sweep.key]:.4g}",
                f"{rate:.2f}",
                f"{baseline:.2f}",
                f"{rate / baseline:.3f}" if baseline else "",
                *("" if error is None else f"{error:.1f}" for error in errors),
            ]
        )
    columns = (sweep.unit, "sum rate", "RZF", "over RZF", "forecast, dB", "sounding, dB")
    return Table(f"Delivered rate and channel error against {sweep.name}", columns, rows)


def verdict(report: Report, held_fraction: float, quantity: str) -> str:
    """The shortest slot that was held, which means keeping that fraction of `quantity`."""
    rule = f"under 1% of slots are late, and at least {held_fraction:.0%} of the {quantity} is kept"
    if report["shortest_slot_us"]:
        return f"This machine holds a slot of {report['shortest_slot_us']:g} us ({rule})."
    if not report["sweep"]:
        return "The deadline was not swept."
    return f"This machine holds no slot up to {report['sweep'][-1]['slot_us']:g} us ({rule})."


def about_cluster(report: Report) -> list[str]:
    return [
        f"{report['method']} on {counted(report['servers'], 'server')} over "
        f"{report['transport']}: {report['sum_rate']:.2f} bit/s/Hz, which is "
        f"{report['share_of_centralized']:.1%} of the rate of one central server.",
        f"The servers exchanged {report['messages']} messages ({report['bytes_sent']} bytes) "
        f"in {counted(report['slots'], 'slot')}.",
    ]
