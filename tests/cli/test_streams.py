"""Terminals, pipes and signals."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = [sys.executable, "-m", "degrakit", "wear.csv", "--threshold", "5", "--model", "wiener"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


class Terminal(io.TextIOWrapper):
    def __init__(self):
        super().__init__(io.BytesIO(), encoding="ascii", write_through=True)

    def isatty(self):
        return True

    @property
    def shown(self):
        return self.buffer.getvalue().decode()


def test_progress_is_shown_on_a_terminal_and_never_among_the_json(quick, monkeypatch):
    piped = quick("--resamples", 39, "--json")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert quick("--resamples", 39, "--json").record == piped.record
    assert "39/39" in terminal.shown


def test_an_ascii_terminal(quick, wear, monkeypatch):
    wear.assign(Wear=-wear["Wear"]).rename(columns={"Wear": "磨损 µm"}).to_csv("wear.csv", index=False)
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    assert quick("--threshold", -5, "--model", "gamma").status == 0
    assert "falls to -5." in " ".join(terminal.shown.split())
    assert "+/-" in terminal.shown
    assert "\\u78e8\\u635f \\xb5m" in terminal.shown


def test_control_characters_do_not_reach_the_terminal(quick, wear):
    wear = wear.iloc[[0, *range(len(wear))]].replace("U0", "\x1b]0;title\x07\x9b2J\u202e")
    wear.rename(columns={"Wear": "Wear\x1b[2J", "Temp C": "Temp\x08"}).to_csv("wear.csv", index=False)
    outcome = quick("--time-label", "h\x1b[2J\r")
    assert "\\x1b]0;title\\x07" in outcome.text
    assert outcome.out.replace("\n", "").isprintable()


@posix
def test_a_closed_pipe_is_quiet_and_the_files_are_still_written(environment):
    reader, writer = os.pipe()
    os.close(reader)
    words = [*COMMAND, "--resamples", "0", "--save", "model.json"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, env=environment, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert Path("model.json").exists()


@posix
def test_ctrl_c(environment, folder):
    with subprocess.Popen(
        [*COMMAND, "--resamples", "100000", "--report", "out.html"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        try:
            assert process.stdout.readline().startswith(b"Read 108 readings")
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, errors) == (130, b"degrakit: interrupted\n")
    assert sorted(path.name for path in folder.iterdir()) == ["ovens.csv", "wear.csv"]


PRESS = "signal.raise_signal(signal.SIGINT)"
MOMENTS = {
    "in an import that hides it": f"""
class Finder:
    def find_spec(name, *_):
        if name == "numpy":
            try: {PRESS}
            except BaseException: raise ImportError("numpy failed to import")
sys.meta_path.insert(0, Finder)""",
    "in a finaliser, and again while cleaning up": f"""
class Litter:
    def __del__(self): {PRESS}
def fsync(_):
    Litter()
    try: {PRESS}
    finally: {PRESS}; open("cleaned", "w").close()
os.fsync = fsync""",
    "on exit": f"atexit.register(lambda: {PRESS})",
}


@posix
@pytest.mark.parametrize(
    ("moment", "status", "left"),
    list(zip(MOMENTS, (130, 130, 0), ([], ["cleaned"], ["model.json"]), strict=True)),
)
def test_ctrl_c_at_an_awkward_moment(environment, folder, moment, status, left):
    code = f"""import atexit, os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
{MOMENTS[moment]}
from degrakit._cli import main
sys.exit(main())"""
    words = [sys.executable, "-c", code, *COMMAND[3:], "--resamples", "0", "--save", "model.json"]
    done = subprocess.run(words, capture_output=True, env=environment, check=False)
    assert (done.returncode, done.stderr) == (status, b"degrakit: interrupted\n" * bool(status))
    assert sorted(path.name for path in folder.iterdir()) == [*left, "ovens.csv", "wear.csv"]


@posix
def test_ctrl_c_as_workers_start_is_not_lost(environment):
    code = """import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from degrakit._cli import main, run
delayed = run.delayed
run.delayed = lambda task: os.killpg(0, signal.SIGINT) or delayed(task)
sys.exit(main())"""
    words = [sys.executable, "-c", code, *COMMAND[3:], "--resamples", "39", "--jobs", "2"]
    done = subprocess.run(words, capture_output=True, env=environment, start_new_session=True, check=False)
    assert (done.returncode, done.stderr) == (130, b"degrakit: interrupted\n")


@posix
def test_workers_do_not_hear_ctrl_c(environment):
    code = """import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from degrakit._cli.run import Parallel, _start_workers, delayed
_start_workers(2)
print(Parallel(n_jobs=2)(delayed(signal.raise_signal)(signal.SIGINT) for _ in range(2)))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=environment, check=False)
    assert (done.stdout, done.stderr) == (b"[None, None]\n", b"")
