"""Moonshine tiny for English, decoded greedily from the weights in its wheel."""

import functools

import numpy as np

from rcscme.metrics.networks import NETWORK_RATE, SPEECH_RMS, network, packaged_file

PACKAGE = "moonshine_voice"
ENCODER, DECODER, VOCABULARY = FILES = tuple(
    f"assets/tiny-en/{name}" for name in ("encoder_model.ort", "decoder_model_merged.ort", "tokenizer.bin")
)
_BEGIN, _END = 1, 2
_HEADS, _HEAD_WIDTH = 8, 36
_TOKENS_A_SECOND, _SPARE_TOKENS = 6.5, 6
_SHORTEST = NETWORK_RATE // 10  # the encoder's convolutions need some length


def recognise(samples: np.ndarray, sample_rate: int = NETWORK_RATE) -> str:
    """What is said in one utterance at 16 kHz."""
    assert sample_rate == NETWORK_RATE
    spread = float(samples.std(dtype=np.float64)) if len(samples) >= _SHORTEST else 0.0
    if not spread:
        return ""
    audio = (samples.astype(np.float64) * (SPEECH_RMS / spread)).astype(np.float32)
    vocabulary = _vocabulary()
    spelled = b"".join(vocabulary[token] for token in _decode(audio[None]) if token > _END)
    return spelled.decode(errors="ignore").replace("\N{LOWER ONE EIGHTH BLOCK}", " ").strip()


def _decode(audio: np.ndarray) -> list[int]:
    everywhere = np.ones(audio.shape, np.int64)
    states = network(PACKAGE, ENCODER).run(None, {"input_values": audio, "attention_mask": everywhere})[0]
    decoder = network(PACKAGE, DECODER)
    remembered = [each.name for each in decoder.get_inputs() if each.name.startswith("past_key_values")]
    feed: dict[str, np.ndarray] = dict.fromkeys(remembered, np.zeros((1, _HEADS, 0, _HEAD_WIDTH), np.float32))
    feed |= {"encoder_hidden_states": states, "encoder_attention_mask": everywhere}
    tokens: list[int] = []
    for _ in range(int(_TOKENS_A_SECOND * audio.size / NETWORK_RATE) + _SPARE_TOKENS):
        feed["input_ids"] = np.array([tokens[-1:] or [_BEGIN]], np.int64)
        feed["use_cache_branch"] = np.array([bool(tokens)])
        logits, *attention = decoder.run(None, feed)
        for name, values in zip(remembered, attention, strict=True):
            # The keys and values of the audio come from the first pass alone.
            if not tokens or ".decoder." in name:
                feed[name] = values
        if (token := int(np.argmax(logits[0, -1]))) == _END:
            return tokens
        tokens.append(token)
    return without_loop(tokens)


def without_loop(tokens: list[int]) -> list[int]:
    """On noise the decoder can repeat a phrase until it is stopped. Keep the phrase once."""
    kept = len(tokens)
    for period in range(1, len(tokens) // 2 + 1):
        end = len(tokens)
        while end > period and tokens[end - 1] == tokens[end - 1 - period]:
            end -= 1
        if len(tokens) - end >= max(period, 3):
            kept = min(kept, end)
    return tokens[:kept]


@functools.cache
def _vocabulary() -> list[bytes]:
    """Each token's bytes follow their count, which takes a second byte from 128 on."""
    tokens = []
    with packaged_file(PACKAGE, VOCABULARY).open("rb") as file:
        while first := file.read(1):
            more, count = divmod(first[0], 128)
            tokens.append(file.read(count + 128 * file.read(1)[0] if more else count))
    return tokens
