"""What a replay's report says in sentences."""

import math

from cobeam.arrays import counted
from cobeam_hil.common.wording import Report, about_trace

NOTABLY_STALE = 0.005  # the fraction of subbands


def about_replay(report: Report) -> list[str]:
    settings = report["settings"]
    played = "Interrupted after" if report["interrupted"] else "Replayed"
    lines = [
        *about_trace(report["trace"]),
        f"{played} {counted(report['slots'], 'slot')} of {report['slot_us']:g} us "
        f"on {counted(settings['threads'], 'thread')}, with {report['instruction_set']} kernels.",
        *_about_soundings(report),
        *_about_scoring(report),
        *(_about_scheduling(report) if "schedule" in report else ()),
    ]
    if settings["iterations"] and settings["connect"]:
        lines.append(
            "The radio waits for each answer, so late slots are counted but still transmitted. "
            "The service keeps its own deadline and its own limit on iterations."
        )
    elif settings["iterations"]:
        lines.append(
            f"At most {counted(settings['iterations'], 'iteration')} a slot and no deadline: "
            "late slots are counted, but still transmitted, so the result repeats."
        )
    for method in report["methods"]:
        if "service_us" in method:
            lines.append(
                f"Latency is end to end; the service took {method['service_us']:.0f} us of it on "
                f"average, and {counted(method['statuses']['skipped'], 'slot')} got no answer."
            )
        if method.get("predictor") and method["forecast_nmse_db"] is not None:
            error = method["forecast_nmse_db"]
            lines.append(f"The forecast's error is {error:.1f} dB for {method['method']}.")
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


def _sounding_schedule(report: Report) -> str:
    radio, sounding = report["air"], report["sounding"]
    slot_ms = (report["trace"]["slot_us"] or report["slot_us"]) / 1e3
    traits = {
        f"{sounding['delay_slots'] * slot_ms:.3g} ms late": sounding["delay_slots"],
        "spread over the period": radio["stagger"],
        f"in {radio['hops']} hops": radio["hops"] > 1,
        "noisy": radio["sounding_noise"],
        "with phase jumps": radio["phase_jumps"],
        f"with a timing error of {radio['timing_drift'] * 1e9:g} ns rms": radio["timing_drift"],
    }
    every = f"Simulated soundings come every {sounding['period_slots'] * slot_ms:.3g} ms"
    return ", ".join([every, *(trait for trait, holds in traits.items() if holds)]) + "."


def _about_soundings(report: Report) -> list[str]:
    if (sounding := report["sounding"]) is None:
        return []
    schedule = _sounding_schedule(report)
    forecast, holding = report["methods"][-1]["forecast_nmse_db"], sounding["holding_nmse_db"]
    if holding is None:
        return [schedule, "No sounding arrived before the replay ended."]
    if forecast is None or not report["air"]["forecast"]:
        return [
            schedule,
            f"Forecasting is off. The latest sounding's error is {holding:.1f} dB (NMSE).",
        ]
    return [
        schedule,
        f"The forecast's error is {forecast:.1f} dB (NMSE), against {holding:.1f} dB for the "
        "latest sounding.",
        *(
            f"Learning fell behind for {own['method']}: {behind['fits_put_off']} fits were put "
            f"off, and {behind['dropped']} soundings were dropped."
            for own in report["methods"]
            if (behind := own.get("learning")) and (behind["fits_put_off"] or behind["dropped"])
        ),
    ]


def _about_scoring(report: Report) -> list[str]:
    radio, subbands, lines = report["air"], report["trace"]["subbands"], []
    if report["scored_tones"] > subbands:
        lines.append(
            f"Rates are scored on {report['scored_tones']} tones; the controller is given "
            f"{counted(radio['tones'], 'tone')} for each of {counted(subbands, 'subband')}."
        )
    others = [own["method"] for own in report["methods"] if own.get("uses_middle_tone")]
    if others:
        lines.append(f"Only the middle one is used by {', '.join(others)}.")
    if report["grouped"]:
        rates = [f"{method['sum_rate']:.2f} for {method['method']}" for method in report["methods"]]
        lines.append(
            f"Scored on the groups of tones instead, the sum rate is {', '.join(rates)} and "
            f"{report['baseline']['sum_rate']:.2f} for {report['baseline']['method']}."
        )
    if radio["max_rate"]:
        lines.append(f"A layer carries at most {radio['max_rate']:g} bit/s/Hz.")
    return lines + _about_clocks(report)


def _about_clocks(report: Report) -> list[str]:
    radio, lines = report["air"], []
    faults = {
        "phase_drift": "phase wanders by {:g} degrees rms",
        "phase_walk": "phase walks {:g} degrees rms in a second",
        "clock_offset": "oscillator is off by {:g} ppb rms",
        "timing_offset": "timing is off by {:g} s rms",
    }
    if found := [text.format(radio[name]) for name, text in faults.items() if radio[name]]:
        lines.append(f"Each station's {', and its '.join(found)}.")
    if radio["lock_loss"]:
        station, start, until = radio["lock_loss"]
        end = "on" if until is None else f"to {1e3 * until:g} ms"
        lines.append(f"Station {station} has no lock from {1e3 * start:g} ms {end}.")
    stated = report["trace"]["network"].get("phase_error")
    if stated and not lines:
        most = math.degrees(max(stated))
        lines.append(f"In each slot, a station's phase is off by up to {most:g} degrees rms.")
    if radio["calibration_period"]:
        lines.append(f"Reciprocity is calibrated every {1e3 * radio['calibration_period']:g} ms.")
    if errors := report.get("phase_error_degrees"):
        lines.append(
            f"The tracker's phase errors end at {min(errors):.0f} to {max(errors):.0f} degrees rms."
        )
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


def _about_scheduling(report: Report) -> list[str]:
    schedule, model, baseline = report["schedule"], report["link_model"], report["baseline"]
    lines = [
        f"Slots follow the pattern {schedule['tdd']}, with up to "
        f"{counted(schedule['layers'], 'layer')} on "
        f"{counted(schedule['resource_blocks'], 'resource block')} "
        f"({schedule['bandwidth_mhz']:.4g} MHz). {_traffic(schedule)}",
        f"Link model: a tone carries what Shannon's bound allows at {model['gap_db']:g} dB less "
        "SINR, up to the bits of a symbol. Where the mean over the tones just equals an MCS's "
        f"efficiency, one block in ten is lost, and nine in ten at {model['fall_db']:g} dB less.",
        f"The MCS goes up to {schedule['mcs_table'].removesuffix('qam')}-QAM and aims at "
        f"{schedule['target_block_errors']:.0%} of blocks lost. Acknowledgements come "
        f"{schedule['ack_delay'] * 1e3:g} ms late, and a lost block is sent anew.",
        f"The conventional scheduler serves up to {counted(baseline['layers'], 'user')} with a "
        f"correlation below {baseline['correlation']:g}.",
    ]
    if None in (schedule["baseline_layers"], schedule["baseline_correlation"]):
        lines[-1] += " It was tuned on the first slots."
    if (report["trace"]["slot_us"] or 0) > schedule["air_time_us"]:
        lines.append(
            f"NR has no slot this long, so each counts for {schedule['air_time_us']:g} us."
        )
    if not report["settings"]["iterations"]:
        lines.append(
            "A grant that is late is not transmitted. Its time includes the slot's soundings."
        )
    for method in report["methods"]:
        if method.get("is_given_perfect_rates"):
            lines.append(
                f"{method['method']} names no MCS, so it is given the best for the true SINR."
            )
        if method["unserved_users"]:
            lines.append(
                f"With {method['method']}, nothing arrived for {method['unserved_users']} of the "
                "users who waited."
            )
    return lines


def _traffic(schedule: Report) -> str:
    if schedule["load"] is None:
        return "Buffers are always full."
    low, high = min(schedule["load"]) / 1e6, max(schedule["load"]) / 1e6
    amount = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return f"Each user is offered {amount} Mbit/s."
