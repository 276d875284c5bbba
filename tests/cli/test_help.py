"""`--help` is short and true, and `--help-all` has the rest."""

import re
import shlex
import subprocess
import sys

import pytest

from benchmarks.common import DMOPT
from nipype_dmopt.cli.main import build_parser
from nipype_dmopt.options import every_group
from nipype_dmopt.options.group import GROUP_OPTIONS
from nipype_dmopt.options.schedule import ScheduleOptions
from tests.helpers import assert_refused, run, succeed

PARSER = build_parser()
COMMANDS = list(PARSER.commands)
FLAG = re.compile(r"(?<![\w-])--?[a-z][\w-]*")


@pytest.fixture(autouse=True)
def usual_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def accepted_flags(command):
    return set(PARSER.commands[command]._option_string_actions)


def entries(text):
    """The names of each flag that a help explains. One that it only mentions does not count."""
    synopses = re.findall(r"^  (-\S.*?)(?:  |$)", text, re.MULTILINE)
    return [FLAG.findall(synopsis) for synopsis in synopses]


def explained_flags(text):
    return {flag for names in entries(text) for flag in names}


@pytest.mark.parametrize("words", [[], *([command] for command in COMMANDS)], ids=str)
def test_help_fits_a_screen_or_two(words):
    lines = succeed(*words, "--help").out.splitlines()
    assert len(lines) <= (60 if words == ["bids"] else 45)
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("command", COMMANDS)
def test_the_full_help_explains_every_flag(command):
    assert explained_flags(succeed(command, "--help-all").out) == accepted_flags(command)


def test_the_full_help_of_dmopt_has_that_of_every_command():
    text = succeed("--help-all").out
    for command in COMMANDS:
        assert succeed(command, "--help-all").out in text


@pytest.mark.parametrize("command", COMMANDS)
def test_the_last_line_counts_the_other_flags(command):
    short_help = succeed(command, "--help").out
    full_help = succeed(command, "--help-all").out
    n_more = len(entries(full_help)) - len(entries(short_help)) - 2  # the two helps do not count
    assert (
        f"'dmopt {command} --help-all' lists {n_more or 'no'} more" in short_help.splitlines()[-1]
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_help_mentions_only_flags_that_exist(command):
    all_flags = set().union(*map(accepted_flags, COMMANDS))
    assert set(FLAG.findall(succeed(command, "--help").out)) <= all_flags


@pytest.mark.parametrize("command", COMMANDS)
def test_the_printed_examples_parse_and_use_only_explained_flags(command):
    text = succeed(command, "--help").out.replace("\\\n", "")
    examples = [shlex.split(line) for line in re.findall(r"^  dmopt (.*)", text, re.MULTILINE)]
    assert len(examples) in (1, 2)
    assert examples[0][0] == command
    for words in examples:
        PARSER.parse_args(words)
        flags = {word for word in words if word.startswith("--")}
        assert flags <= explained_flags(succeed(words[0], "--help").out)


def test_an_option_is_common_only_in_commands_that_show_it():
    shown = {command: explained_flags(succeed(command, "--help").out) for command in COMMANDS}
    for group in (*every_group(), *GROUP_OPTIONS, ScheduleOptions):
        for name, _, spec in group.declared():
            if isinstance(spec.common, tuple):
                for command in spec.common:
                    assert "--" + name.replace("_", "-") in shown[command]


@pytest.mark.parametrize("words", [[], ["fit"], ["bids"], ["demo"]], ids=str)
def test_abbreviations_of_both_helps(words):
    short_help = succeed(*words, "--help").out
    for flag in ("-h", "--he", "--hel"):
        assert succeed(*words, flag).out == short_help
    assert succeed(*words, "--help-a").out == succeed(*words, "--help-all").out


def test_one_letter_means_help_unless_another_flag_starts_with_it():
    assert succeed("--h").out == succeed("--help").out
    assert succeed("group", "--h").out == succeed("group", "--help").out
    assert_refused(run("fit", "--h", 128), "ambiguous", "--high-pass", code=2)


def test_flags_that_help_leaves_out_can_be_abbreviated():
    arguments = PARSER.parse_args(
        ["fit", "--bold", "b.nii", "--out", "out", "--high", "64", "--npr", "2"]
    )
    assert (arguments.high_pass, arguments.nprocs) == (64, 2)


@pytest.mark.parametrize(
    ("line", "flag", "help_flag"),
    [
        ("fit --out out", "--bold", "--help"),
        ("fit --method magic", "--method", "--help"),
        ("fit --noise-model magic", "--noise-model", "--help-all"),
        ("fit --nprocs 0", "--nprocs", "--help-all"),
        ("fit --hrf- 1", "--hrf-spread", "--help-all"),
        ("bids raw out participant -d", "--derivatives", "--help"),
        ("bids raw out participant -w", "--work-dir", "--help-all"),
        ("bids raw out participant --highpass 100", "--high-pass", "--help-all"),
    ],
)
def test_an_error_leads_to_a_help_that_has_its_flag(line, flag, help_flag):
    command = line.split()[0]
    assert_refused(run(*line.split()), f"See 'dmopt {command} {help_flag}'.", code=2)
    assert flag in explained_flags(succeed(command, help_flag).out)


@pytest.mark.parametrize("line", ["--help", "fit --help", "bids --help-all"])
def test_help_imports_nothing_heavy(line):
    command = [sys.executable, "-X", "importtime", *DMOPT[1:], *line.split()]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {row.split("|")[-1].strip().split(".")[0] for row in process.stderr.splitlines()}
    assert "nipype_dmopt" in imported
    assert not imported & {"nipype", "nilearn", "numpy"}
