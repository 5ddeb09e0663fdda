"""Finds the flags that cannot take effect in a replay, and says why."""

from cobeam.beamforming.methods import look_up
from cobeam.edge.transport.links import SHARED
from cobeam.network import is_out_of_phase
from cobeam_hil.evaluation.flags import Flags, Job
from cobeam_hil.traces.trace import DEFAULT_SLOT, labels_of, network_of


def is_random(job: Job) -> bool:
    """Whether the seed changes anything."""
    settings, radio = job.settings, job.settings.radio_for(job.trace)
    impairments = radio.sounding_noise, radio.phase_jumps, radio.timing_drift
    clocks = radio.has_clocks, radio.calibration_period, is_out_of_phase(network_of(job.trace))
    faults = settings.faults.loss, settings.faults.jitter, settings.faults.reorder
    return not job.source.is_recorded or any(
        (*impairments, *clocks, *faults, settings.csi_error, settings.schedule)
    )


def without_effect(job: Job, flags: Flags) -> list[str]:
    """A warning for each."""
    settings, radio, tones = (
        job.settings,
        job.settings.radio_for(job.trace),
        labels_of(job.trace).tones,
    )
    schedule, slot = settings.schedule, job.trace.slot or DEFAULT_SLOT
    own = [look_up(method) for method in settings.methods if isinstance(method, str)]
    is_study = "seeds" in flags or "sweep" in flags
    has_fixed_tones = job.source.is_recorded and (tones is None or tones.grouped)
    needs_width = (
        radio.timing_drift or radio.timing_offset or (schedule and not schedule.resource_blocks)
    )
    rules = [
        ("fair_window", not settings.fair_window, "it needs --fair or a scheduler"),
        ("fair", schedule, "a scheduler is always proportionally fair"),
        ("bits prbs", not settings.encoding, "it needs --encoding"),
        ("bits prbs", (settings.encoding or "").startswith("fapi"), "it is for O-RAN's encodings"),
        ("keys", not settings.connect, "it needs --connect"),
        ("keys", (settings.connect or "").startswith(SHARED), "shared memory is not encrypted"),
        ("threads margin bundle", not settings.methods, "give it to the service"),
        ("option", not (settings.methods or settings.scheduler), "give it to the service"),
        ("threads", not own, "a precoder of your own runs on one thread"),
        ("bundle", not any(method.python for method in own), "no method here uses a bundle"),
        ("margin", settings.iterations, "with --iterations there is no deadline"),
        ("forecast", settings.predictor, "--predictor makes forecasts"),
        ("forecast", not (radio.is_sounded or schedule), "the true channel is known"),
        ("follow_clocks", not radio.calibration_period, "it needs --calibration-period"),
        ("follow_clocks", not radio.is_forecast, "only a tracker follows clocks"),
        ("phase_error", not is_out_of_phase(network_of(job.trace)), "no stations send in phase"),
        ("stagger", round(radio.sounding_period / slot) <= 1, "users sound in every slot"),
        ("sounding_delay", 0 < radio.sounding_delay <= slot / 2, "it rounds to 0 slots"),
        ("bandwidth", has_fixed_tones and not needs_width, "nothing here depends on the width"),
        ("seed seeds", not is_random(job), "nothing in this replay is random"),
        ("ranks", not is_study, "it needs --seeds or --sweep"),
        ("precoders pcap", is_study, "it describes one run, and --seeds and --sweep make several"),
    ]
    reasons: dict[str, str] = {}
    for names, holds, reason in rules:
        for name in names.split() if holds else ():
            reasons.setdefault(name, f"has no effect: {reason}")
    if settings.connect:
        for name in (
            "max_rate",
            "phase_error",
            *(("block_errors", "fair_window") if schedule else ()),
        ):
            reasons[name] = "does not reach the service, which has its own"
        reasons["iterations"] = "lifts the radio's deadline, but the service keeps its own limit"
        if radio.tones > 1 and not (schedule or radio.is_forecast):
            reasons["tones"] = "does not reach the service, whose reports have the middle tone"
        if schedule and not radio.is_forecast:
            reasons["forecast"] = "does not reach the service, which forecasts for its scheduler"
    return [
        f"--{'no-' * (flags[name] is False)}{name.replace('_', '-')} {reason}"
        for name, reason in reasons.items()
        if name in flags and (name, flags[name]) != ("seed", 0)
    ]
