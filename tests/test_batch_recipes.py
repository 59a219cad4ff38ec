"""The schedules in deploy/. test_deploy.py checks the CronJob against its schema."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import yaml
from inboxes import states
from recipes import DEPLOY, run

from dpty.cli.batch import batch
from dpty.settings import Settings
from dpty.settings.batch import Batching

SERVICE = (DEPLOY / "systemd/dpty-batch.service").read_text()
CRON = (DEPLOY / "cron/crontab").read_text().splitlines()[-1]


def here(text, folder):
    return text.replace("/opt/dpty/bin", str(Path(sys.executable).parent)).replace("/data/", f"{folder}/")


def test_service_and_cronjob_use_options_that_dpty_has():
    job = yaml.safe_load((DEPLOY / "kubernetes/cronjob.yaml").read_text())["spec"]["jobTemplate"]
    (container,) = job["spec"]["template"]["spec"]["containers"]
    for _, command, *words in (container["command"], shlex.split(re.search("ExecStart=(.*)", SERVICE)[1])):
        given = batch.make_context(command, words).params
        assert Batching.checked({name: given[name] for name in Batching.model_fields}).settle == 30
        Settings.checked({name: given.get(name) for name in Settings.model_fields})


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units(tmp_path):
    shutil.copy(DEPLOY / "systemd/dpty-batch.timer", tmp_path)
    for service, faulty in ((SERVICE, False), (SERVICE + "Misspelt=1\n", True)):
        (tmp_path / "dpty-batch.service").write_text(here(service, tmp_path))
        checked = run(["systemd-analyze", "verify", "./dpty-batch.service", "./dpty-batch.timer"], tmp_path)
        assert bool(checked.returncode or "dpty-batch" in checked.stderr) == faulty, checked.stderr


@pytest.mark.skipif(not shutil.which("flock"), reason="needs flock")
def test_the_crontab_line_runs_in_the_bare_environment_of_cron(tmp_path):
    assert "%" not in CRON  # which cron turns into a newline
    (tmp_path / "inbox").mkdir()
    (tmp_path / "inbox" / "notes.md").touch()
    (tmp_path / "dpty.toml").touch()
    bare = ["env", "-i", "PATH=/usr/bin:/bin", f"HOME={Path.home()}", f"PYTHONPATH={DEPLOY.parent}"]
    done = run([*bare, "sh", "-c", here(CRON.split(maxsplit=5)[5], tmp_path)], tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert "1 skipped" in (tmp_path / "dpty.log").read_text()
    assert states(tmp_path / "results") == {"notes.md": "skipped"}
