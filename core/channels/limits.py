"""What a recording must be like, as far as its header can tell."""

from rcscme.errors import InputError
from rcscme.settings import Settings

MAX_CHANNELS = 16  # that a method takes
MAX_OFFERED_CHANNELS = 64  # from which those are chosen
MIN_RATE_HZ = 4_000
MAX_RATE_HZ = 192_000
MIN_SECONDS = 0.25


def check_recording(length: int, channels: int, sample_rate: int, settings: Settings) -> None:
    """Refuse, before any work, a recording that cannot be enhanced with these settings."""
    if length == 0:
        raise InputError("The recording is empty: it has no samples. Record or export it again.")
    is_passed_on = channels == 1 and settings.microphones.pass_mono
    if not is_passed_on:
        _check_channels(channels, settings)
    if not MIN_RATE_HZ <= sample_rate <= MAX_RATE_HZ:
        raise InputError(
            f"The sample rate is {sample_rate} Hz, outside the limits of {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz. "
            "Check that the rate is right and in Hz, or resample to 16000 Hz."
        )
    shortest = max(MIN_SECONDS, settings.stft.window_ms / 1000)
    if length < shortest * sample_rate and not is_passed_on:
        cure = "" if shortest == MIN_SECONDS else ", or lower stft.window_ms"
        raise InputError(
            f"The recording is too short to estimate from: {length / sample_rate:.3g} s ({length} samples). "
            f"Give at least {shortest:g} s, better several seconds{cure}."
        )


def _check_channels(channels: int, settings: Settings) -> None:
    if channels < 2:
        option = " To pass mono recordings on unenhanced, use --set microphones.pass_mono=true." * channels
        raise InputError(
            f"The recording {'is mono' if channels else 'has no channels'}, but at least 2 channels from a "
            "microphone array are needed. Give the multichannel recording, or all of its channel files."
            + option
        )
    present = f"the recording has {channels} channels, counted from 0 to {channels - 1}"
    chosen = settings.input.channels or range(channels)
    if max(chosen) >= channels:
        raise InputError(
            f"--channels (input.channels) names channel {max(chosen)}, but {present}. Choose among those."
        )
    if len(chosen) > MAX_OFFERED_CHANNELS:
        raise InputError(
            f"{len(chosen)} channels are in use, and the limit is {MAX_OFFERED_CHANNELS}. "
            "Choose some with --channels (input.channels), such as --channels 0,1,2,3."
        )
    reference = settings.audio.reference_channel
    if reference is not None and reference >= channels:
        raise InputError(f"audio.reference_channel is {reference}, but {present}. Choose one of those.")
    if reference is not None and reference not in chosen:
        raise InputError(
            f"audio.reference_channel is {reference}, which is not among the chosen channels "
            f"({','.join(map(str, chosen))}). Choose one of those, or add it to --channels."
        )
