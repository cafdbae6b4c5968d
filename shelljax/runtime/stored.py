"""The part of a fleet that goes to and from a model file, which also serves as its pickle."""

import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import jax

from shelljax.runtime import store
from shelljax.runtime.bank import Bank
from shelljax.runtime.roster import Roster
from shelljax.runtime.streaming import Stream


class Stored(Roster):
    """See `Fleet`."""

    def _contents(self, kind: str) -> store.Contents:
        bank, state, books = self._stream
        arrays = store.Arrays(bank.fitted(), bank.fetch(state), books)
        return store.Contents(
            kind, self._options, bank.assets, bank.columns, self._learned, self.metadata, arrays
        )

    def _save(self, path: str | os.PathLike[str], kind: str) -> None:
        contents = self._contents(kind)
        if self._placement.devices[0].process_index == jax.process_index():
            store.save(path, contents)

    def _restore(self, contents: store.Contents) -> Self:
        (model, *scales), state, books = contents.arrays
        put = self._placement.put
        self._options, self.metadata = contents.options, contents.metadata
        self._learned = contents.learned
        bank = Bank(
            self._placement,
            self._options.memory,
            contents.assets,
            contents.columns,
            scales[0],
            scales[1],
            put(model),
        )
        self._fitted = Stream(bank, put(state), books)
        return self

    def __getstate__(self) -> dict[str, Any]:
        file = None
        if self._fitted is not None:
            with tempfile.TemporaryDirectory() as folder:
                contents = self._contents("fleet")._replace(metadata={})
                store.save(path := Path(folder, "model"), contents)
                file = path.read_bytes()
        alone = len(self._placement.devices) == 1
        return {
            "options": asdict(self._options),
            "metadata": self.metadata,
            "alone": alone,
            "file": file,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        devices = jax.local_devices()[:1] if state["alone"] else None
        Roster.__init__(self, devices=devices, **state["options"])
        if state["file"] is not None:
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "model")).write_bytes(state["file"])
                self._restore(store.load(path))
        self.metadata = state["metadata"]
