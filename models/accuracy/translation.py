"""English to French with T5, decoded greedily and scored by sacrebleu."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from sacrebleu.metrics import BLEU

from models import zoo
from models.accuracy import datasets
from models.accuracy.encoder_tasks import Rows, thinned
from models.accuracy.runner import Runner, open_session
from models.accuracy.task import Result, Task, enough, flattened, in_parts
from models.examples import Feeds

_PROMPT = "translate English to French: "
_SENTENCES_FOR_DRIFT = 16  # Of each part.
_NGRAM_ORDERS = 4


class Translation(Task):
    """Its models are an encoder and a decoder. Drift is of the logits, given the reference."""

    metric, folds = "BLEU", 2

    @cached_property
    def parts(self) -> list[Rows]:
        return in_parts(datasets.shuffled(datasets.wmt14(self.folder)), 4)

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        rows = self.rows_of(1 - fold)
        sources = [self.encode(_PROMPT + english) for english, _ in rows]
        if model == self.models[0]:
            return enough(sources)
        encoded = Runner(open_session(zoo.model_path(self.models[0])), len(rows)).each(sources)
        return enough(self._forced(out[0], row[1]) for out, row in zip(encoded, rows, strict=True))

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        if len(runners) == 1:
            return self._run_translator(runners[0], rows)
        encoder, decoder = runners
        states = [out[0] for out in encoder.each([self.encode(_PROMPT + row[0]) for row in rows])]
        order = sorted(range(len(rows)), key=lambda at: len(states[at]))
        marks = np.zeros((len(rows), 2 * _NGRAM_ORDERS + 2))
        for start in range(0, len(rows), decoder.batch):
            group = order[start : start + decoder.batch]
            for at, ids in zip(
                group, self._decode(decoder, [states[i] for i in group]), strict=True
            ):
                marks[at] = self._marks(ids, rows[at][1])
        forced = (
            self._forced(states[at], row[1]) for at, row in enumerate(rows[:_SENTENCES_FOR_DRIFT])
        )
        logits = [[thinned(decoder.session.run(["logits"], feeds)[0])] for feeds in forced]
        return Result(marks, flattened(logits))

    def score(self, marks: np.ndarray) -> float:
        *ngrams, length, reference_length = marks.sum(axis=0).astype(int).tolist()
        counts, totals = ngrams[:_NGRAM_ORDERS], ngrams[_NGRAM_ORDERS:]
        return BLEU.compute_bleu(counts, totals, length, reference_length, "exp").score

    def _run_translator(self, runner: Runner, rows: Rows) -> Result:
        """CTranslate2 decodes by itself, and gives no logits to measure drift by."""
        sources = [self.tokenizer.encode(_PROMPT + row[0]).tokens for row in rows]
        most = 2 * max(map(len, sources))
        results = runner.session.translate_batch(
            sources, beam_size=1, max_batch_size=runner.batch, max_decoding_length=most
        )
        marks = []
        for source, result, row in zip(sources, results, rows, strict=True):
            tokens = result.hypotheses[0][: 2 * len(source)]
            ids = [self.tokenizer.token_to_id(token) or 0 for token in tokens]
            marks.append(self._marks(ids, row[1]))
        return Result(np.array(marks, float), [])

    def _marks(self, ids: list[int], reference: str) -> list[int]:
        bleu = BLEU().corpus_score([self.tokenizer.decode(ids)], [[reference]])
        return [*bleu.counts, *bleu.totals, bleu.sys_len, bleu.ref_len]

    @cached_property
    def _config(self) -> dict[str, Any]:
        return zoo.config(self.models[1])

    def _start(self, states: list[np.ndarray]) -> Feeds:
        """The decoder's first inputs, for the encoder's vectors of several sentences."""
        config, lengths = self._config, np.array([len(each) for each in states])
        padded = [np.pad(each, ((0, lengths.max() - len(each)), (0, 0))) for each in states]
        empty = np.zeros((len(states), config["num_heads"], 0, config["d_kv"]), np.float32)
        layers = range(config.get("num_decoder_layers", config["num_layers"]))
        return {
            "input_ids": np.full((len(states), 1), config["decoder_start_token_id"]),
            "encoder_hidden_states": np.array(padded),
            "encoder_attention_mask": (np.arange(lengths.max()) < lengths[:, None]).astype(
                np.int64
            ),
        } | {
            f"past_key_values.{n}.decoder.{part}": empty
            for n in layers
            for part in ("key", "value")
        }

    def _forced(self, states: np.ndarray, french: str) -> Feeds:
        feeds = self._start([states])
        ids = np.hstack([feeds["input_ids"], self.encode(french)["input_ids"][:, :-1]])
        return feeds | {"input_ids": ids}

    def _decode(self, decoder: Runner, states: list[np.ndarray]) -> list[list[int]]:
        feeds, unfinished = self._start(states), np.arange(len(states))
        pasts = [name for name in feeds if name.startswith("past")]
        limits = np.array([2 * len(each) for each in states])
        translations: list[list[int]] = [[] for _ in states]
        for step in range(1, limits.max() + 1):
            logits, *cache = decoder.session.run(None, feeds)
            ids = logits.argmax(axis=-1)
            for at, token in zip(unfinished, ids[:, 0].tolist(), strict=True):
                translations[at].append(token)
            going = (ids[:, 0] != self._config["eos_token_id"]) & (step < limits[unfinished])
            if not going.any():
                break
            feeds |= dict(zip(pasts, cache, strict=True)) | {"input_ids": ids}
            feeds, unfinished = {name: a[going] for name, a in feeds.items()}, unfinished[going]
        return translations
