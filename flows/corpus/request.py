"""A corpus run as its user asked for it, and the job that this comes to."""

import re
from dataclasses import dataclass, field
from typing import Any

from rcscme.errors import InputError, unknown_name
from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.metrics.scorers import Scorers
from rcscme.steps import STAGES
from rcscme.storage import files
from rcscme.storage.audio import check_output
from rcscme.storage.corpus import CorpusOptions
from rcscme.tasks.job import Job

KEEPS = ("default", "lean", "all")


@dataclass(frozen=True)
class Request:
    corpus: str
    output: str
    method: str = DEFAULT_METHOD
    settings: dict[str, Any] = field(default_factory=dict)  # changes to the method's defaults
    references: str | None = None
    cache: str | None = None
    workers: int | None = None
    cluster: str | None = None
    report: bool = True
    settle_s: float = 0.0  # files changed more recently are left for the next run
    options: CorpusOptions = field(default_factory=CorpusOptions)
    keep: str = "default"
    until: str | None = None
    rerun: str | None = None
    asr: str | None = None
    dnsmos: bool = False
    shard: str | None = None  # K/N
    space_check: bool = True

    def job(self) -> Job:
        """Checks all that can be checked without the corpus. `scored` is settled by the plan."""
        settings = find_method(self.method).settings(self.settings)
        check_output(settings.output.format, settings.output.encoding)
        for stage in (self.until, self.rerun):
            if stage is not None and stage not in STAGES:
                raise unknown_name("stage", stage, STAGES)
        if self.until and self.rerun and STAGES.index(self.rerun) > STAGES.index(self.until):
            raise InputError(f"--rerun {self.rerun} comes after --until {self.until}. Drop one of them.")
        if self.keep not in KEEPS:
            raise unknown_name("value of keep", self.keep, KEEPS)
        if self.workers and self.cluster:
            raise InputError("--workers counts local processes, and --cluster brings its own. Drop one.")
        if not self.output.strip():
            raise InputError("The output folder's name is empty. Give one with -o.")
        output, scorers = files.absolute(self.output), Scorers.find(self.asr, self.dnsmos)
        return Job(
            method=self.method,
            settings=settings,
            output=output,
            cache=files.absolute(self.cache) if self.cache else files.join(output, "cache"),
            scored=self.references is not None,
            until=self.until or STAGES[-1],
            rerun=self.rerun,
            keep=self.keep,
            scorers=scorers if self.until in (None, STAGES[-1]) else Scorers(),
            shard="{}-of-{}".format(*self.shard_numbers()) if self.shard else "",
        )

    def shard_numbers(self) -> tuple[int, int]:
        """K from 1, and N. Job arrays count from 0 or from 1, so shard 0 is shard N."""
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", self.shard or "1/1")
        if not match or not int(match[1]) <= int(match[2]) > 0:
            raise InputError(f"--shard takes K/N with K from 1 to N, such as 3/10, not {self.shard!r}.")
        return int(match[1]) or int(match[2]), int(match[2])
