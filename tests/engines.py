"""An engine for `goboc.Contender`, in a module that the worker's process can import."""

import os
from pathlib import Path


class Recorder:
    """Writes its process's id to the model's file, and then the lengths in each batch."""

    def __init__(self, path, threads):
        self._log = Path(path)
        self._log.write_text(f"{os.getpid()}\n")

    def bind(self, feeds):
        with self._log.open("a") as log:
            print(feeds["attention_mask"].sum(axis=1).tolist(), file=log)
        return feeds["input_ids"].sum
