"""The models of the zoo: where each comes from and how it becomes an ONNX file."""

from dataclasses import dataclass, replace
from typing import Literal

Kind = Literal["text", "image", "speech", "text-decoder"]


@dataclass(frozen=True)
class Recipe:
    """How to get one model.

    Attributes:
        repository: its name on the Hugging Face hub.
        architecture: the `transformers` class that loads it.
        inputs, outputs: the graph's, named as `transformers` names them.
        exporter: PyTorch's `torchscript` or `dynamo` exporter, or `hub` for a published export.
        opset: the one to export at, if not the exporter's usual one.
        checkpoint: the repository of the PyTorch weights, if `repository` has only an export.
        wide_inputs: the layers, by name, whose inputs one int8 scale cannot span.
        encoder: the recipe whose states this decoder reads.
        optimized_from: another recipe, whose file `onnxruntime.transformers.optimizer` rewrites.
    """

    repository: str
    architecture: str = "AutoModel"
    inputs: tuple[str, ...] = ("input_ids", "attention_mask")
    outputs: tuple[str, ...] = ("last_hidden_state",)
    kind: Kind = "text"
    exporter: Literal["torchscript", "dynamo", "hub"] = "torchscript"
    attention: Literal["eager", "sdpa"] = "eager"
    float16: bool = False
    opset: int | None = None
    checkpoint: str | None = None
    wide_inputs: str | None = None
    encoder: str | None = None
    optimized_from: str | None = None


_BERT = Recipe(
    "google-bert/bert-base-uncased", inputs=("input_ids", "attention_mask", "token_type_ids")
)
_CLASSIFIER = "AutoModelForSequenceClassification"
_SQUAD = Recipe(
    "distilbert/distilbert-base-cased-distilled-squad",
    "AutoModelForQuestionAnswering",
    outputs=("start_logits", "end_logits"),
)

RECIPES = {
    "minilm": replace(
        _BERT,
        repository="Xenova/all-MiniLM-L6-v2",
        exporter="hub",
        checkpoint="sentence-transformers/all-MiniLM-L6-v2",
    ),
    "minilm-multilingual": replace(
        _BERT, repository="sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    ),
    "minilm-reranker": replace(
        _BERT,
        repository="cross-encoder/ms-marco-MiniLM-L6-v2",
        architecture=_CLASSIFIER,
        outputs=("logits",),
    ),
    "bert": _BERT,
    "bert-sdpa": replace(_BERT, attention="sdpa"),
    "bert-dynamo": replace(_BERT, exporter="dynamo"),
    "bert-dynamo-sdpa": replace(_BERT, exporter="dynamo", attention="sdpa"),
    "bert-float16": replace(_BERT, float16=True),
    "bert-optimized": replace(_BERT, optimized_from="bert"),
    "distilbert": Recipe("distilbert/distilbert-base-uncased", attention="sdpa"),
    "distilbert-sst2": Recipe(
        "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
        _CLASSIFIER,
        outputs=("logits",),
    ),
    "distilbert-squad": _SQUAD,
    "distilbert-squad-float16": replace(_SQUAD, float16=True),
    "roberta": Recipe("FacebookAI/roberta-base"),
    "xlm-roberta": Recipe("FacebookAI/xlm-roberta-base", attention="sdpa"),
    "modernbert": Recipe("answerdotai/ModernBERT-base"),
    "gpt2": Recipe("openai-community/gpt2", "AutoModelForCausalLM", outputs=("logits",)),
    "t5-encoder": Recipe("google-t5/t5-small", "T5EncoderModel"),
    "flan-t5-encoder": Recipe("google/flan-t5-small", "T5EncoderModel"),
    "t5-decoder": Recipe(
        "google-t5/t5-small",
        "T5ForConditionalGeneration",
        inputs=("input_ids", "encoder_hidden_states", "encoder_attention_mask"),
        outputs=("logits",),
        kind="text-decoder",
        encoder="t5-encoder",
    ),
    "vit": Recipe(
        "google/vit-base-patch16-224",
        "AutoModelForImageClassification",
        inputs=("pixel_values",),
        outputs=("logits",),
        kind="image",
    ),
    "whisper": Recipe(
        "openai/whisper-tiny",
        "WhisperForConditionalGeneration",
        inputs=("input_features", "decoder_input_ids"),
        outputs=("logits",),
        kind="speech",
        exporter="dynamo",
    ),
    "bart-mnli": Recipe(
        "facebook/bart-large-mnli", _CLASSIFIER, outputs=("logits",), wide_inputs="fc2"
    ),
}
