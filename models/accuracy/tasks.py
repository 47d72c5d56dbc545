"""The tasks by name, each with the zoo's models that do it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from models.accuracy import corpora, datasets
from models.accuracy.encoder_tasks import Answering, Inference, Reading, Sentiment, Similarity
from models.accuracy.search_tasks import Reranking, Retrieval
from models.accuracy.task import Task
from models.accuracy.translation import Translation

# goboc's built-in text has none of these.
UNSEEN_LANGUAGES = {"tr": "Turkish", "fi": "Finnish", "vi": "Vietnamese", "th": "Thai"}
_TEXTS = 150


def all_tasks(folder: Path) -> dict[str, Task]:
    """No file is read until a task is used."""
    languages: dict[str, Callable[[Path], list[str]]] = {"French": datasets.french} | {
        name: partial(corpora.translations, code) for code, name in UNSEEN_LANGUAGES.items()
    }
    return {
        "stsb": Similarity("MiniLM, STS-B", folder, "minilm"),
        "sst2": Sentiment("DistilBERT, SST-2", folder, "distilbert-sst2"),
        "xquad": Answering("DistilBERT, XQuAD", folder, "distilbert-squad"),
        "xquad-float16": Answering("DistilBERT float16, XQuAD", folder, "distilbert-squad-float16"),
        "mnli": Inference("BART-large, MNLI", folder, "bart-mnli"),
        "wmt14": Translation("T5-small, WMT14", folder, "t5-encoder", "t5-decoder"),
        "bert": Reading("BERT-base, WikiText-2", folder, "bert"),
        "roberta": Reading("RoBERTa-base, WikiText-2", folder, "roberta"),
        "gpt2": Reading("GPT-2, WikiText-2", folder, "gpt2"),
        "retrieval": Retrieval("MiniLM, retrieval", folder, "minilm"),
        "technical": Reading(
            "MiniLM, technical prose", folder, "minilm", corpora.technical, _TEXTS
        ),
        "reranker": Reranking("MiniLM reranker, XQuAD", folder, "minilm-reranker"),
    } | {
        name.lower(): Reading(
            f"Multilingual MiniLM, {name}", folder, "minilm-multilingual", texts, _TEXTS
        )
        for name, texts in languages.items()
    }
