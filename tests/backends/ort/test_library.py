"""The native library itself: how it is found, that it stays loaded, and what fails its build."""

import gc
import shutil
import subprocess
import sys
from pathlib import Path

import onnxruntime
import pytest

import goboc
from goboc.core.native import find_library

NATIVE = Path(__file__).parents[3] / "backends/ort/native"


@pytest.mark.parametrize("filename", ["libown.so", "libown.dylib", "own.dll", "libown.dll"])
def test_a_library_is_found_under_each_platform_s_name(tmp_path, monkeypatch, filename):
    package = tmp_path / filename.replace(".", "_")
    package.mkdir()
    (package / filename).touch()
    monkeypatch.syspath_prepend(tmp_path)
    assert find_library(package.name, "own") == package / filename


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_library_outlives_the_options_that_loaded_it(tmp_path):
    copy = shutil.copy(goboc.get_library_path(), tmp_path)
    options = onnxruntime.SessionOptions()
    options.register_custom_ops_library(copy)
    del options
    gc.collect()
    assert copy in Path("/proc/self/maps").read_text()


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a compiler")
@pytest.mark.parametrize(("extra", "compiles"), [(0, True), (1, False)])
def test_a_dispatch_of_too_many_phases_does_not_compile(extra, compiles):
    source = f"""
        #include "team.h"
        using namespace goboc;
        void run(ThreadPool& pool, const Phase (&phases)[Team::kMaxPhases + {extra}]) {{
          Team().run(pool, phases);
        }}"""
    command = ["c++", "-std=c++17", "-fsyntax-only", "-I", NATIVE, "-xc++", "-"]
    done = subprocess.run(command, input=source, text=True, capture_output=True)
    assert (done.returncode == 0, "kMaxPhases phases" in done.stderr) == (compiles, not compiles)
