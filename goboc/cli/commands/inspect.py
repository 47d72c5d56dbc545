"""`goboc inspect`"""

import goboc
from goboc.cli import console, flags, summaries


def command(
    model: flags.CompiledModel, report: flags.Report = None, as_json: flags.Json = False
) -> None:
    """List each tensor's shape, bits, outliers, error and bytes, and the ops that were fused.

    Example:
      goboc inspect model.gobo.onnx
      goboc inspect model.gobo.onnx --report model.html
    """
    info = goboc.inspect(model)
    if report:
        with console.progress() as progress:
            goboc.write_report(info, report, progress=progress)
    if as_json:
        console.print_json(info)
    else:
        summaries.print_inspected(info)
