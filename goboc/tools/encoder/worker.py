"""The process that compiles one entry of the cache.

It reads a pickled job on stdin, and pickles to stdout its progress and warnings, and then an error
or None.
"""

import os
import pickle
import signal
import sys
import warnings
from pathlib import Path

from goboc.compiler.compile import compile
from goboc.core import errors, pooling
from goboc.core.errors import GobocError, ModelError
from goboc.core.generated_inputs import required_inputs
from goboc.core.graphs import rank_of
from goboc.core.io.models import load_model, save_model
from goboc.core.progress import Progress
from goboc.passes.prepare.detect_quantized import require_float_model
from goboc.tools.encoder.cache import Job
from goboc.tools.encoder.signature import choose_output, require_text_inputs


def compile_job(job: Job, target: Path, progress: Progress) -> None:
    """Only the output that will be read is kept, so that the bits go to it."""
    model = load_model(job.model)
    require_text_inputs(str(value.name) for value in required_inputs(model))
    ranks = {str(value.name): rank_of(value) for value in model.graph.outputs}
    output = choose_output(ranks, model.metadata_props, pools=job.pools, is_scorer=job.is_scorer)
    try:
        require_float_model(model)
    except ModelError:
        warnings.warn(
            f"{job.model} is already quantized, so it runs as it is, without goboc's kernel; "
            "give the float model to have it compiled",
            stacklevel=2,
        )
        save_model(model, target)
        return
    added = job.pooling if output.kind == "states" and pooling.OUTPUT not in ranks else None
    compile(
        job.model,
        target,
        preset="faithful",
        tokenizer=job.tokenizer,
        pooling=added,
        outputs=[pooling.OUTPUT if added else output.name],
        check=False,  # The preset has measured the model by then.
        progress=progress,
    )


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends this process.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb", buffering=0)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Whatever a library prints.

    def send(message: object) -> None:
        try:
            replies.write(pickle.dumps(message))
        except OSError:  # The parent is gone.
            sys.exit(1)

    job, target, speller = pickle.load(sys.stdin.buffer)
    errors.use_speller(speller)
    warnings.showwarning = lambda message, *_, **__: send(UserWarning(str(message)))
    try:
        compile_job(job, target, lambda *step: send(step))
    except (GobocError, MemoryError) as error:
        send(error if isinstance(error, GobocError) else MemoryError())
    else:
        send(None)


if __name__ == "__main__":
    main()
