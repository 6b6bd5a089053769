"""Moonshine tiny for English, decoded greedily from the weights in its wheel."""

import functools

import numpy as np

from rcscme.metrics.networks import NETWORK_RATE, at_speech_level, network, packaged_file, without_loop

PACKAGE = "moonshine_voice"
ENCODER, DECODER, VOCABULARY = FILES = tuple(
    f"assets/tiny-en/{name}" for name in ("encoder_model.ort", "decoder_model_merged.ort", "tokenizer.bin")
)
_BEGIN, _END = 1, 2
_HEADS, _HEAD_WIDTH = 8, 36
_TOKENS_A_SECOND, _SPARE_TOKENS = 6.5, 6


def recognise(samples: np.ndarray) -> str:
    """Transcribe one utterance at 16 kHz."""
    if (audio := at_speech_level(samples)) is None:
        return ""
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


@functools.cache
def _vocabulary() -> list[bytes]:
    """Read the tokens. The bytes of each follow their count, which takes a second byte from 128 on."""
    tokens = []
    with packaged_file(PACKAGE, VOCABULARY).open("rb") as file:
        while first := file.read(1):
            more, count = divmod(first[0], 128)
            tokens.append(file.read(count + 128 * file.read(1)[0] if more else count))
    return tokens
