"""A run says what the flags that round do on its hosts, and what they would give where they are off."""

from dataclasses import replace

from dgtp_launch.learning.rounding import gradient_form, learned_forms
from dgtp_launch.run.placement.compression import compressed_share
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.job import flag_name
from dgtp_launch.spec.planning.profile import FlowProfile, Profile
from dgtp_launch.spec.rows import RowFormat

# The most that the instructions for bfloat16 in AVX-512 can give.
_BFLOAT16_STEP_SHARE = 0.5


def rounding_notes(setup: Setup) -> list[str]:
    """Returns a sentence wherever a flag does less than it says."""
    job, notes = setup.job, []
    plain = [host.name for host in setup.hosts if not (host.gpus or host.multiplies_bfloat16)]
    if job.precision == "bfloat16" and not job.built_in_model:
        notes.append("--precision bfloat16 rounds only the gradients of your own model, on their way.")
    elif job.precision == "bfloat16" and plain:
        where = "these hosts" if len(plain) == len(setup.hosts) else ", ".join(plain)
        notes.append(
            f"The processors of {where} gain nothing from bfloat16, so their products stay in float32. "
            "Gradients travel in bfloat16."
        )
    has_features = any(setup.partition.types.feature_widths)
    if job.wire_dtype == "int8" and has_features and not RowFormat.of(job, setup.partition).is_quantised:
        notes.append(
            "--wire-dtype int8 leaves the features as they are, since they are "
            f"{setup.partition.feature_dtype}."
        )
    return notes


def lossy_variants(setup: Setup, profile: Profile) -> list[tuple[str, Setup, Profile]]:
    """Returns each flag that is off, and both together, with the job and the profile that it would have."""
    flags = {"wire_dtype": "int8", "precision": "bfloat16"}
    singles = [{key: value} for key, value in flags.items() if getattr(setup.job, key) != value]
    variants, present = [], _value_bytes(setup)
    for changes in [*singles, flags] if singles[1:] else singles:
        other = replace(setup, job=setup.job.model_copy(update=changes))
        words = " ".join(f"{flag_name(key)} {value}" for key, value in changes.items()) + " (lossy)"
        narrowed = _with_narrower_flows(profile, present, _value_bytes(other))
        if "precision" in changes and _rounds_products(setup):
            words += ", if that halves the workers' steps"
            narrowed = _with_shorter_steps(narrowed)
        variants.append((words, other, narrowed))
    return variants


def _rounds_products(setup: Setup) -> bool:
    return bool(setup.job.built_in_model) and all(h.gpus or h.multiplies_bfloat16 for h in setup.hosts)


def _value_bytes(setup: Setup) -> dict[str, float]:
    """By kind of flow, in proportion to its bytes."""
    job, width = setup.job, setup.model.embedding_width
    rows, (learned, of_learned) = RowFormat.of(job, setup.partition), learned_forms(job, width)
    return {
        "features": max(*rows.widths, 1) * rows.dtype.itemsize * (compressed_share(setup) or 1),
        "gradients": gradient_form(job).dtype.itemsize,
        "embeddings": learned.value_bytes(width),
        "embedding_gradients": of_learned.value_bytes(width),
    }


def _with_narrower_flows(profile: Profile, before: dict[str, float], after: dict[str, float]) -> Profile:
    shares = {kind: after[kind] / before[kind] for kind in before}
    shares["batch"] = 1 - (1 - shares["features"]) * profile.row_share_of_batches

    def narrowed(flow: FlowProfile) -> FlowProfile:
        return flow.model_copy(
            update={"volumes": [round(v * shares.get(flow.kind, 1)) for v in flow.volumes]}
        )

    return profile.model_copy(update={"flows": list(map(narrowed, profile.flows))})


def _with_shorter_steps(profile: Profile) -> Profile:
    tasks = dict(profile.tasks)
    for name in (worker.name for worker in profile.shape.tasks("worker")):
        seconds = [each * _BFLOAT16_STEP_SHARE for each in tasks[name].seconds]
        tasks[name] = tasks[name].model_copy(update={"seconds": seconds})
    return profile.model_copy(update={"tasks": tasks})
