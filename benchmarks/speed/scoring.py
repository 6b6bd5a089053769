"""What --asr moonshine and --dnsmos cost, in CPU time: python -m benchmarks.speed.scoring"""

import time

import soundfile

from rcscme.cli.commands.demo import SCENES
from rcscme.metrics.dnsmos import dnsmos
from rcscme.metrics.recognition import transcribe


def main() -> None:
    clips = [soundfile.read(path) for path in sorted((SCENES / "target").glob("*.flac"))]
    seconds = sum(len(samples) / rate for samples, rate in clips)
    for name, judge in (("Moonshine", transcribe), ("DNSMOS", dnsmos)):
        judge(*clips[0])  # loads the model
        started = time.process_time()
        for clip in clips:
            judge(*clip)
        taken = time.process_time() - started
        print(
            f"{name}: {taken / len(clips):.2f} CPU s a clip, {taken / seconds:.3f} for each second of audio"
        )


if __name__ == "__main__":
    main()
