import os
import subprocess
import sys
import zlib

from tests.batch_inputs import ROOT

# The command, with one small compilation for its work. It can die in the middle of storing the program.
COMMAND = """
import os, pathlib, sys
from robabc_jax.cli import commands
from robabc_jax.cli import main

def work(args):
    import jax, numpy

    if args.json:
        write = pathlib.Path.write_bytes
        pathlib.Path.write_bytes = lambda path, entry: (write(path, entry[:100]), os._exit(9))
    print(jax.jit(lambda x: 2 * x)(numpy.float32(2)))

commands.demo = work
sys.exit(main.main())
"""


def run(home, *flags):
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", COMMAND, "demo", *flags]
    settings["XDG_CACHE_HOME"] = str(home)
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True, timeout=300)
    return done.returncode, done.stdout, done.stderr


def test_a_truncated_program_is_not_left_behind_and_is_rebuilt_quietly(tmp_path):
    assert run(tmp_path, "--json")[0] == 9
    assert not list((tmp_path / "robabc").iterdir())
    assert run(tmp_path) == (0, "4.0\n", "")
    (entry,) = (tmp_path / "robabc").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    (sound := entry.with_name("other-cache")).write_bytes(zlib.compress(b"another program"))
    assert run(tmp_path) == (0, "4.0\n", "")
    assert entry.stat().st_size > 100 and sound.exists()
