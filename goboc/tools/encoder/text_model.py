"""A model with all that stands before and after its graph: tokenizer, pooling and later layers."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from numbers import Integral
from operator import length_hint
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from goboc.backends import ort
from goboc.core import pooling, sessions
from goboc.core.errors import DataError, ModelError, OptionError, option, runtime_cause
from goboc.core.io.configs import folders_of
from goboc.core.progress import Progress
from goboc.data import lengths
from goboc.data.batching import Batch, Batcher, Inputs
from goboc.data.tokenizer import is_cache, load_tokenizer, tokenizer_path
from goboc.sources import exports
from goboc.sources.locating import locate
from goboc.tools.encoder import cache, layers
from goboc.tools.encoder.settings import Modules, Settings, read_settings
from goboc.tools.encoder.signature import Output, choose_output, require_text_inputs

if TYPE_CHECKING:
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

PathLike = str | os.PathLike[str]

_MAX_LENGTH = 1 << 24
# The poolings that `compile` can put in the graph, by its names for them.
_IN_GRAPH: dict[tuple[str, ...], str] = {("mean",): "mean", ("cls",): "cls", ("lasttoken",): "last"}
_DTYPES = {"float": "float32", "double": "float64"}


class TextModel:
    """The arguments are those of `Encoder`. Nothing changes once it is made."""

    def __init__(
        self,
        model: PathLike,
        file: str | None,
        tokenizer: PathLike | None,
        max_length: int | None,
        threads: int | None,
        progress: Progress,
    ) -> None:
        _check_count("max_length", max_length, lengths.MIN_TOKENS, _MAX_LENGTH)
        _check_count("threads", threads, 1, sessions.MAX_THREADS)
        if not isinstance(tokenizer, str | os.PathLike | None):
            raise OptionError(f"{option('tokenizer')} takes the path of a tokenizer.json")
        path, *roots = locate(model, file, progress)
        is_compiled = exports.is_compiled(path)
        folders = list(dict.fromkeys([*folders_of([path]), *roots]))
        vocabulary = tokenizer_path(tokenizer, folders)
        folders.append(vocabulary.parent)
        loaded, self.settings = load_tokenizer(vocabulary, ()), read_settings(folders)
        self.files = [path, vocabulary]

        load = partial(_open, threads=threads or sessions.default_threads())
        if is_compiled:
            self._session, self.path = load(path)
        else:
            job = _job(path.absolute(), vocabulary.absolute(), self.settings)
            self._session, self.path = cache.load_compiled(job, load, progress)

        self._output, self._modules = _head(self._session, self.settings)
        self.is_scorer = self._output.kind == "scores" or (
            self.settings.is_scorer and any(x is not layers.normalize for x in self._modules.layers)
        )
        inputs = _inputs(self._session)
        stored = loaded.truncation or {}
        length = _length(max_length, inputs.length, folders, stored.get("max_length"))
        if self.settings.lower_case:
            _lower_case(loaded)
        side = self.settings.cut_side or stored.get("direction", "right")
        self.batcher = Batcher(loaded, inputs, length, side)
        # A first run shows that the parts fit, and how wide the result is.
        (window,) = self.batcher.windows(["a"], "")
        self.width = self._run(next(self.batcher.batches(window)), 0).shape[1]

    @property
    def row_shape(self) -> tuple[int, ...]:
        """Of one text's result. A single score is a number."""
        return () if self.is_scorer and self.width == 1 else (self.width,)

    def blocks(
        self, texts: Iterable[Any], prompt: str, normalize: bool, progress: Progress
    ) -> Iterator[tuple[np.ndarray, int]]:
        """The results in order, a few thousand rows at a time, with how many texts were cut."""
        done, expected = 0, length_hint(texts)
        skipped = 0
        if prompt and not self._modules.pools_prompt:
            skipped = self.batcher.prompt_length(prompt)
        for window in self.batcher.windows(texts, prompt):
            block = np.empty((len(window), self.width), np.float32)
            total = max(expected, done + len(window))
            for batch in self.batcher.batches(window):
                rows = self._run(batch, skipped)
                block[batch.places] = layers.normalize(rows) if normalize else rows
                done += len(rows)
                progress("encoding", done, total)
            yield block, sum(tokens.is_cut for tokens in window)

    def _run(self, batch: Batch, skipped: int) -> np.ndarray:
        # As in `goboc.session`, there is no time limit: its thread would slow a query by half.
        try:
            (result,) = self._session.run([self._output.name], batch.feeds)
        except MemoryError:
            raise
        except Exception as error:  # The runtime's exceptions share no narrower base.
            raise DataError(
                f"the model does not run on texts of {batch.lengths[0]} tokens "
                f"({runtime_cause(error)}); check that the tokenizer is its own, or lower "
                f"{option('max_length')}"
            ) from error
        if (result.ndim == 3) != (self._output.kind == "states") or result.ndim not in (1, 2, 3):
            raise ModelError(
                f"the model's {self._output.name} has the shape {list(result.shape)}, and so is no "
                "result for each text; export it for feature extraction or text classification"
            )
        if self._output.kind == "states":
            texts = zip(result, batch.lengths, strict=False)
            modes = self._modules.modes or ["mean"]
            x = np.stack([pooling.pool(states[:count], modes, skipped) for states, count in texts])
        else:
            x = result.reshape(len(result), -1)[: len(batch.places)].astype(np.float32, copy=False)
        for layer in self._modules.layers:
            x = layer(x)
        if not self.is_scorer:
            return x[:, : self.settings.dimensions]
        usual = layers.ACTIVATIONS["Sigmoid" if x.shape[1] == 1 else "Identity"]
        return (self.settings.activation or usual)(x)


def _check_count(keyword: str, value: object, least: int, most: int) -> None:
    if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
        raise OptionError(
            f"{option(keyword)} takes a whole number from {least} to {most:,}, not {value!r}"
        )


def _job(model: Path, tokenizer: Path, settings: Settings) -> cache.Job:
    modules = settings.modules
    in_graph = _IN_GRAPH.get(modules.modes or ("mean",)) if modules.pools_prompt else None
    return cache.Job(model, tokenizer, in_graph, bool(modules.modes), settings.is_scorer)


def _open(path: Path, threads: int) -> tuple["InferenceSession", Path]:
    options = sessions.quiet_options(threads=int(threads))
    options.enable_mem_pattern = False  # The runtime would keep a plan for every shape of batch.
    return ort.session(path, options), path


def _inputs(session: "InferenceSession") -> Inputs:
    every = session.get_inputs()
    require_text_inputs(each.name for each in every)
    inputs = [each for each in every if not is_cache(each.name)]
    if odd := [each.name for each in inputs if len(each.shape) not in (0, 2)]:
        raise ModelError(f"the input {odd[0]} is not [texts, tokens]; use `goboc.session`")
    sizes = ([each.shape[axis] for each in inputs if each.shape] for axis in (0, 1))
    rows, length = (next((n for n in axis if isinstance(n, int) and n > 0), None) for axis in sizes)
    kinds = {each.name: each.type.removeprefix("tensor(").removesuffix(")") for each in every}
    dtypes = {name: np.dtype(_DTYPES.get(kind, kind)) for name, kind in kinds.items()}
    caches = {each.name: tuple(each.shape) for each in every if is_cache(each.name)}
    return Inputs(dtypes, caches, rows, length)


def _head(session: "InferenceSession", settings: Settings) -> tuple[Output, Modules]:
    """The output to read, and the modules that are still to run on it."""
    ranks = {each.name: len(each.shape) or None for each in session.get_outputs()}
    metadata, modules = session.get_modelmeta().custom_metadata_map, settings.modules
    output = choose_output(ranks, metadata, pools=bool(modules.modes), is_scorer=settings.is_scorer)
    if output.kind == "scores":
        return output, Modules()
    if output.kind == "vectors" and pooling.POOLING_KEY not in metadata:
        # The exporter has put the modules in the graph. Only normalizing twice does no harm.
        return output, Modules(
            layers=tuple(x for x in modules.layers[-1:] if x is layers.normalize)
        )
    is_early = pooling.NORMALIZE_KEY in metadata and modules.layers[:1] not in (
        (),
        (layers.normalize,),
    )
    if output.kind == "vectors" and (is_early or not modules.pools_prompt):
        keyword = "normalize" if is_early else "pooling"
        raise ModelError(
            f"the model was compiled with {option(keyword)}, which its sentence-transformers "
            "modules do in another way; compile it without that"
        )
    return output, modules


def _length(given: int | None, fixed: int | None, folders: list[Path], stored: object) -> int:
    most = fixed or lengths.positions(folders)
    if given is None:
        usual = lengths.configured_length(folders, stored) or fixed or lengths.MAX_TOKENS_PER_TEXT
        return min(max(usual, lengths.MIN_TOKENS), most or _MAX_LENGTH, _MAX_LENGTH)
    if most and given > most:
        raise OptionError(f"the model takes at most {most:,} tokens; lower {option('max_length')}")
    return int(given)


def _lower_case(tokenizer: "Tokenizer") -> None:
    from tokenizers import normalizers

    own = [] if tokenizer.normalizer is None else [tokenizer.normalizer]
    tokenizer.normalizer = normalizers.Sequence([normalizers.Lowercase(), *own])
